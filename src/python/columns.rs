//! NumPy arrays and Arrow streams as columns, without a copy.
//!
//! A column says that it borrows for `'static`, and holds its owner to make that true. The slices
//! never leave the crate, which drops them no later than the column.

use std::sync::Arc;

use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi};
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use arrow_data::ArrayData;
use arrow_schema::{DataType, TimeUnit};
use numpy::{Element, PyArray1, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::data::{Bits, Chunk, Validity, Values};
use crate::{Column, Error};

#[pyclass(name = "Column", module = "fextx._core", frozen, from_py_object)]
#[derive(Clone)]
pub(super) struct PyColumn(pub(super) Column<'static>);

/// # Safety
/// The memory must stay where it is for as long as the result is used.
unsafe fn unbound<T>(slice: &[T]) -> &'static [T] {
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(slice.as_ptr(), slice.len()) }
}

fn unreadable(why: impl std::fmt::Display) -> PyErr {
    Error::Data(format!("a column cannot be read: {why}")).into()
}

/// The array's values, if it is a contiguous vector of `T`.
///
/// # Safety
/// The array must be kept alive for as long as the result is used.
unsafe fn vector<T: Element>(array: &Bound<'_, PyAny>) -> Option<&'static [T]> {
    let array = array.cast::<PyArray1<T>>().ok()?.try_readonly().ok()?;
    // SAFETY: NumPy does not move or free the data of an array that another object refers to.
    Some(unsafe { unbound(array.as_slice().ok()?) })
}

/// The bytes of a contiguous vector of booleans. NumPy allows any byte in one, and Rust does not.
///
/// # Safety
/// As for [`vector`].
unsafe fn boolean_bytes(array: &Bound<'_, PyAny>) -> Option<&'static [u8]> {
    array.cast::<PyArray1<bool>>().ok()?;
    // SAFETY: the view has the memory of the array, which the caller keeps alive.
    unsafe { vector(&array.call_method1("view", ("u1",)).ok()?) }
}

#[pymethods]
impl PyColumn {
    #[staticmethod]
    #[pyo3(signature = (values, valid = None))]
    fn from_numpy(values: Bound<'_, PyAny>, valid: Option<Bound<'_, PyAny>>) -> PyResult<Self> {
        macro_rules! first_of {
            ($($variant:ident),*) => {
                // SAFETY: the column owns the array.
                unsafe {
                    boolean_bytes(&values).map(Values::Bytes)
                        $(.or_else(|| vector(&values).map(Values::$variant)))*
                }
            };
        }
        let found = first_of!(F64, I64, I32, F32, I16, I8, U64, U32, U16, U8);
        let (len, found) =
            (values.len()?, found.ok_or_else(|| unreadable("not a contiguous vector of numbers"))?);
        let flags = |valid| {
            // SAFETY: the column owns the mask.
            unsafe { boolean_bytes(valid) }
                .filter(|flags| flags.len() == len)
                .ok_or_else(|| unreadable("its mask does not fit"))
        };
        let validity = valid.as_ref().map(flags).transpose()?.map(Validity::Bytes);
        let owner = Arc::new((values.unbind(), valid.map(Bound::unbind)));
        Ok(Self(Column::new(vec![Chunk { len, values: found, validity }], Some(owner))))
    }

    #[staticmethod]
    fn from_strings(values: Vec<Option<String>>) -> Self {
        let valid: Vec<bool> = values.iter().map(Option::is_some).collect();
        let texts: Vec<String> = values.into_iter().map(Option::unwrap_or_default).collect();
        // SAFETY: the column owns both vectors, and moving a vector does not move its contents.
        let (values, validity) =
            unsafe { (Values::String(unbound(&texts)), Some(Validity::Flags(unbound(&valid)))) };
        Self(Column::new(
            vec![Chunk { len: texts.len(), values, validity }],
            Some(Arc::new((texts, valid))),
        ))
    }

    #[staticmethod]
    fn from_arrow(source: &Bound<'_, PyAny>) -> PyResult<Self> {
        let capsule = source.call_method0("__arrow_c_stream__")?.cast_into::<PyCapsule>()?;
        let pointer = capsule.pointer_checked(Some(c"arrow_array_stream"))?;
        // SAFETY: a capsule of this name holds a stream, which this moves out of it.
        let mut stream = unsafe { FFI_ArrowArrayStream::from_raw(pointer.as_ptr().cast()) };
        let (mut schema, mut arrays) = (FFI_ArrowSchema::empty(), Vec::new());
        let checked = |status| {
            if status == 0 { Ok(()) } else { Err(unreadable(format!("Arrow error {status}"))) }
        };
        let (get_schema, get_next) = stream
            .get_schema()
            .zip(stream.get_next())
            .ok_or_else(|| unreadable("it was released"))?;
        // SAFETY: the stream is live, and its callback is handed the stream and an empty schema.
        checked(unsafe { get_schema(&raw mut stream, &raw mut schema) })?;
        loop {
            let mut array = FFI_ArrowArray::empty();
            // SAFETY: as above, with an empty array.
            checked(unsafe { get_next(&raw mut stream, &raw mut array) })?;
            if array.is_released() {
                break;
            }
            // SAFETY: the array and the schema come from one stream of the C data interface.
            let mut array = unsafe { from_ffi(array, &schema) }.map_err(unreadable)?;
            array.align_buffers();
            arrays.push(array);
        }
        // SAFETY: the column owns the arrays.
        let chunk = |array| unsafe { chunk(array) };
        let chunks =
            arrays.iter().filter(|array| !array.is_empty()).map(chunk).collect::<PyResult<_>>()?;
        let column = Column::new(chunks, Some(Arc::new(arrays)));
        Ok(Self(match DataType::try_from(&schema).map_err(unreadable)? {
            DataType::Date32 => column.with_time_unit(86_400_000_000_000),
            DataType::Timestamp(TimeUnit::Second, _) => column.with_time_unit(1_000_000_000),
            DataType::Date64 | DataType::Timestamp(TimeUnit::Millisecond, _) => {
                column.with_time_unit(1_000_000)
            }
            DataType::Timestamp(TimeUnit::Microsecond, _) => column.with_time_unit(1_000),
            DataType::Timestamp(TimeUnit::Nanosecond, _) => column.with_time_unit(1),
            _ => column,
        }))
    }

    fn as_time(&self, nanoseconds_per_tick: i64) -> Self {
        Self(self.0.clone().with_time_unit(nanoseconds_per_tick))
    }

    fn with_labels(&self, labels: Self, ordered: bool) -> Self {
        Self(self.0.clone().with_labels(labels.0, ordered))
    }
}

/// # Safety
/// The array must be kept alive for as long as the result is used.
unsafe fn chunk(array: &ArrayData) -> PyResult<Chunk<'static>> {
    // SAFETY: Arrow's buffers are immutable, and stay in place while the array is held.
    let bytes = |buffer: usize| unsafe { unbound(array.buffers()[buffer].as_slice()) };
    macro_rules! typed {
        () => {
            // SAFETY: as for `bytes`.
            unsafe { unbound(array.buffer(0)) }
        };
    }
    let values = match array.data_type() {
        DataType::Float64 => Values::F64(typed!()),
        DataType::Float32 => Values::F32(typed!()),
        DataType::Int64 | DataType::Date64 | DataType::Timestamp(..) => Values::I64(typed!()),
        DataType::Int32 | DataType::Date32 => Values::I32(typed!()),
        DataType::Int16 => Values::I16(typed!()),
        DataType::Int8 => Values::I8(typed!()),
        DataType::UInt64 => Values::U64(typed!()),
        DataType::UInt32 => Values::U32(typed!()),
        DataType::UInt16 => Values::U16(typed!()),
        DataType::UInt8 => Values::U8(typed!()),
        DataType::Boolean => Values::Bits(Bits { bytes: bytes(0), offset: array.offset() }),
        DataType::Utf8 => Values::Utf8(typed!(), bytes(1)),
        DataType::LargeUtf8 => Values::LargeUtf8(typed!(), bytes(1)),
        DataType::Utf8View => Values::Views(
            &bytes(0).as_chunks().0[array.offset()..],
            (1..array.buffers().len()).map(bytes).collect(),
        ),
        other => return Err(unreadable(format!("its type is {other}"))),
    };
    let validity = array.nulls().filter(|nulls| nulls.null_count() > 0).map(|nulls| {
        // SAFETY: as for `bytes`.
        Validity::Bits(Bits { bytes: unsafe { unbound(nulls.validity()) }, offset: nulls.offset() })
    });
    Ok(Chunk { len: array.len(), values, validity })
}
