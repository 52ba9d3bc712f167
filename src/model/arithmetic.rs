//! How the caller computed a column from others.

use std::ops::{Add, Div, Mul, Sub};

use super::transform::{Binary, Instruction, Transform, Unary};

/// Arithmetic on columns, which [average effects](crate::Fit::average_effects_through) follow.
///
/// ```
/// use fextx::Expression;
///
/// let squared_age = (Expression::column("age") - 40.0).powf(2.0) / 100.0;
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Expression(Vec<Instruction<String>>);

impl Expression {
    /// A column's numbers.
    pub fn column(name: impl Into<String>) -> Self {
        Self(vec![Instruction::Column(name.into())])
    }

    /// The natural logarithm.
    pub fn ln(self) -> Self {
        self.unary(Unary::Log)
    }

    /// The exponential.
    pub fn exp(self) -> Self {
        self.unary(Unary::Exp)
    }

    /// The inverse hyperbolic sine.
    pub fn asinh(self) -> Self {
        self.unary(Unary::Arcsinh)
    }

    /// A power.
    pub fn powf(self, exponent: impl Into<Self>) -> Self {
        self.binary(Binary::Power, exponent.into())
    }

    fn unary(mut self, function: Unary) -> Self {
        self.0.push(Instruction::Unary(function));
        self
    }

    fn binary(mut self, function: Binary, right: Self) -> Self {
        self.0.extend(right.0);
        self.0.push(Instruction::Binary(function));
        self
    }

    pub(crate) fn columns(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|instruction| match instruction {
            Instruction::Column(name) => Some(name.as_str()),
            _ => None,
        })
    }

    /// As the way in which `column` was computed.
    pub(crate) fn of(&self, column: &str) -> Transform<String> {
        Transform { column: column.to_owned(), program: self.0.clone() }
    }
}

impl From<f64> for Expression {
    fn from(number: f64) -> Self {
        Self(vec![Instruction::Number(number)])
    }
}

macro_rules! operators {
    ($($name:ident::$method:ident is $function:ident),*) => {$(
        impl<R: Into<Self>> $name<R> for Expression {
            type Output = Self;

            fn $method(self, right: R) -> Self {
                self.binary(Binary::$function, right.into())
            }
        }
    )*};
}

operators!(Add::add is Add, Sub::sub is Subtract, Mul::mul is Multiply, Div::div is Divide);
