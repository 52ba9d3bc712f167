//! A fit as bytes: a header, the estimates in one version of the format, and a checksum.
//!
//! Each version has a module of frozen structs, so the crate's own types are free to change.
//! `docs/file-format.md` describes the bytes.

mod shape;
mod version_1;
mod version_2;

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};
use crate::fit::{Estimates, Fit};

const MAGIC: &str = "fextx fit";
const VERSION: u32 = 2;

fn encode(bytes: &mut Vec<u8>, value: &impl Serialize) -> Result<()> {
    rmp_serde::encode::write_named(bytes, value).map_err(|error| Error::Format(error.to_string()))
}

/// Reads one value from the front of `bytes`.
fn decode<T: DeserializeOwned>(bytes: &mut &[u8]) -> Result<T> {
    rmp_serde::from_read(bytes).map_err(damaged)
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::Format(format!("the saved fit is damaged: {cause}"))
}

impl Fit<'_> {
    /// The fit without its rows, with the levels' errors if they have been computed.
    ///
    /// It is written in the earliest version of the format that can hold it.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let form = version_2::Estimates::from(&*self.estimates);
        if form.fits_version_1() {
            encode(&mut bytes, &(MAGIC, 1))?;
            encode(&mut bytes, &form.linear)?;
        } else {
            encode(&mut bytes, &(MAGIC, VERSION))?;
            encode(&mut bytes, &form)?;
        }
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        Ok(bytes)
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, in this release or an earlier one.
    ///
    /// The result has its tables and predicts. Whatever needs the rows is an error.
    pub fn from_bytes(bytes: &[u8]) -> Result<Fit<'static>> {
        let (content, checksum) = bytes.split_last_chunk().unwrap_or((&[], &[0; 4]));
        let mut rest = content;
        let version = match decode::<(String, u32)>(&mut rest) {
            Ok((magic, version)) if magic == MAGIC => version,
            _ => return Err(Error::Format("these bytes are not a saved fit".into())),
        };
        if version > VERSION {
            return Err(Error::Format(format!(
                "the fit is in format {version}, and this fextx reads up to {VERSION}; upgrade it"
            )));
        }
        if crc32fast::hash(content) != u32::from_le_bytes(*checksum) {
            return Err(Error::Format("the saved fit is truncated or damaged".into()));
        }
        let estimates = match version {
            ..=1 => Estimates::try_from(decode::<version_1::Estimates>(&mut rest)?)?,
            _ => Estimates::try_from(decode::<version_2::Estimates>(&mut rest)?)?,
        };
        shape::check(&estimates)?;
        Ok(Fit::without_rows(Arc::new(estimates)))
    }
}
