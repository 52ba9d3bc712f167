//! The order in time of a column's levels.
//!
//! Numbers, dates and declared orders have one already. Text has one only if its numbers tell it:
//! `2010m2` before `2010m10`, or `Q4 2010` before `Q1 2011`. Other text is refused.

use crate::error::{Error, Result};
use crate::index::{Codebook, Levels, Schema};

/// Each level's place in time.
pub(crate) fn places(schema: &Schema, codebook: &Codebook, time: usize) -> Result<Vec<u32>> {
    let (Levels::Text(texts), None) = (&codebook.levels[time], &codebook.declared[time]) else {
        return Ok(codebook.places(schema, time));
    };
    let order = time_order(texts).ok_or_else(|| {
        let problem = format!(
            "holds text such as {:?} and {:?}, whose order in time is not clear; give the periods \
             as dates, numbers or an ordered category",
            texts[0],
            texts[texts.len() - 1]
        );
        Error::column(&schema.name(time), problem)
    })?;
    let mut places = vec![0; texts.len()];
    order.into_iter().zip(0..).for_each(|(code, place)| places[code] = place);
    Ok(places)
}

/// The positions of the texts from the earliest to the latest.
fn time_order(texts: &[String]) -> Option<Vec<usize>> {
    let as_number = |text: &String| text.trim().parse::<f64>().ok().filter(|x| !x.is_nan());
    let numbers: Option<Vec<Vec<f64>>> = texts.iter().map(|t| Some(vec![as_number(t)?])).collect();
    match (numbers, fields(texts)) {
        // 2010.10 may be a number, or October.
        (Some(numbers), Some(fields)) if texts[0].trim().find('.') == Some(4) => {
            strict_order(&numbers).filter(|order| Some(order) == strict_order(&fields).as_ref())
        }
        (Some(keys), _) | (None, Some(keys)) => strict_order(&keys),
        (None, None) => None,
    }
}

/// `None` if two keys are equal.
fn strict_order(keys: &[Vec<f64>]) -> Option<Vec<usize>> {
    let mut order: Vec<usize> = (0..keys.len()).collect();
    order.sort_by(|&a, &b| keys[a].partial_cmp(&keys[b]).expect("no key is NaN"));
    order.windows(2).all(|pair| keys[pair[0]] != keys[pair[1]]).then_some(order)
}

/// The numbers in each text, the most significant first, if all have the same words between them.
fn fields(texts: &[String]) -> Option<Vec<Vec<f64>>> {
    fn runs(text: &str, of_digits: bool) -> Vec<&str> {
        let is_other = |c: char| c.is_ascii_digit() != of_digits;
        text.trim().split(is_other).filter(|run| !run.is_empty()).collect()
    }
    let words = |text: &str| runs(text, false).join("0").to_lowercase();
    let mut digits: Vec<Vec<&str>> = texts.iter().map(|text| runs(text, true)).collect();
    let (count, pattern) = (digits[0].len(), words(&texts[0]));
    if texts.iter().zip(&digits).any(|(text, own)| own.len() != count || words(text) != pattern) {
        return None;
    }
    // A year, or a year with its month and day, as in 20100131T09.
    let is_year = |place: usize| digits.iter().all(|own| own[place].len() >= 4);
    match count {
        0 => return None,
        // A minus may be a sign.
        1 if pattern.contains('-') => return None,
        1 => {}
        _ if is_year(0) => {}
        2 if is_year(1) => digits.iter_mut().for_each(|own| own.reverse()),
        _ => return None,
    }
    digits.iter().map(|own| own.iter().map(|run| run.parse().ok()).collect()).collect()
}
