//! Arithmetic on columns, with its derivative in one of them.

use serde::{Deserialize, Serialize};

/// A value, and its derivative.
#[derive(Clone, Copy)]
pub(crate) struct Dual {
    pub(crate) value: f64,
    pub(crate) slope: f64,
}

/// One step of a postfix program, whose columns are known by `C`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Instruction<C> {
    Column(C),
    Number(f64),
    Unary(Unary),
    Binary(Binary),
    Piecewise(Piecewise),
}

/// A function that is a polynomial between its breaks, as a column of a spline's basis is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Piecewise {
    /// Where each piece after the first begins, in rising order.
    breaks: Vec<f64>,
    pieces: Vec<Polynomial>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Polynomial {
    origin: f64,
    /// Of the powers of the distance from the origin, from the constant up.
    coefficients: Vec<f64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Unary {
    Log,
    Log1p,
    Log2,
    Log10,
    Exp,
    Sqrt,
    Absolute,
    Floor,
    Arcsinh,
    Negative,
    LogicalNot,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Binary {
    LogicalOr,
    LogicalAnd,
    Less,
    LessEqual,
    Greater,
    GreaterEqual,
    Equal,
    NotEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    FloorDivide,
    Remainder,
    Power,
}

/// A column of a model, and how it was computed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Transform<C> {
    pub(crate) column: C,
    pub(crate) program: Vec<Instruction<C>>,
}

impl Dual {
    pub(crate) fn constant(value: f64) -> Self {
        Self { value, slope: 0.0 }
    }

    /// The chain rule. What does not move adds nothing, even where `derivative` is infinite.
    fn through(self, derivative: f64) -> f64 {
        if self.slope == 0.0 { 0.0 } else { self.slope * derivative }
    }
}

impl Unary {
    fn apply(self, operand: Dual) -> Dual {
        let x = operand.value;
        let (value, derivative) = match self {
            Self::Log => (x.ln(), x.recip()),
            Self::Log1p => (x.ln_1p(), (1.0 + x).recip()),
            Self::Log2 => (x.log2(), std::f64::consts::LOG2_E / x),
            Self::Log10 => (x.log10(), std::f64::consts::LOG10_E / x),
            Self::Exp => (x.exp(), x.exp()),
            Self::Sqrt => (x.sqrt(), 0.5 / x.sqrt()),
            Self::Absolute => (x.abs(), f64::from(x > 0.0) - f64::from(x < 0.0)),
            Self::Floor => (x.floor(), 0.0),
            Self::Arcsinh => (x.asinh(), x.hypot(1.0).recip()),
            Self::Negative => (-x, -1.0),
            Self::LogicalNot => (f64::from(x == 0.0), 0.0),
        };
        Dual { value, slope: operand.through(derivative) }
    }
}

impl Piecewise {
    fn apply(&self, operand: Dual) -> Option<Dual> {
        let piece =
            self.pieces.get(self.breaks.partition_point(|&start| start <= operand.value))?;
        let (distance, mut value, mut derivative) = (operand.value - piece.origin, 0.0, 0.0);
        for coefficient in piece.coefficients.iter().rev() {
            derivative = derivative * distance + value;
            value = value * distance + coefficient;
        }
        Some(Dual { value, slope: operand.through(derivative) })
    }
}

/// The floor of the exact quotient, and the remainder that has the divisor's sign.
fn floor_division(a: f64, b: f64) -> (f64, f64) {
    let rest = a % b;
    let rest = if rest != 0.0 && (rest < 0.0) != (b < 0.0) { rest + b } else { rest };
    (((a - rest) / b).round(), rest)
}

impl Binary {
    #[inline]
    pub(crate) fn apply(self, left: Dual, right: Dual) -> Dual {
        let (a, b) = (left.value, right.value);
        let step = |holds: bool| (f64::from(holds), 0.0, 0.0);
        let (value, in_left, in_right) = match self {
            Self::LogicalOr => step(a != 0.0 || b != 0.0),
            Self::LogicalAnd => step(a != 0.0 && b != 0.0),
            Self::Less => step(a < b),
            Self::LessEqual => step(a <= b),
            Self::Greater => step(a > b),
            Self::GreaterEqual => step(a >= b),
            Self::Equal => step(a == b),
            Self::NotEqual => step(a != b),
            Self::Add => (a + b, 1.0, 1.0),
            Self::Subtract => (a - b, 1.0, -1.0),
            Self::Multiply => (a * b, b, a),
            Self::Divide => (a / b, b.recip(), -a / b / b),
            Self::FloorDivide => (floor_division(a, b).0, 0.0, 0.0),
            Self::Remainder => {
                let (quotient, rest) = floor_division(a, b);
                (rest, 1.0, -quotient)
            }
            Self::Power => (a.powf(b), b * a.powf(b - 1.0), a.powf(b) * a.ln()),
        };
        Dual { value, slope: left.through(in_left) + right.through(in_right) }
    }
}

impl<C> Transform<C> {
    /// The same with other names for the columns.
    pub(crate) fn renamed<D>(&self, mut name: impl FnMut(&C) -> D) -> Transform<D> {
        let column = name(&self.column);
        let program = self.program.iter().map(|instruction| match instruction {
            Instruction::Column(column) => Instruction::Column(name(column)),
            Instruction::Number(value) => Instruction::Number(*value),
            Instruction::Unary(function) => Instruction::Unary(*function),
            Instruction::Binary(function) => Instruction::Binary(*function),
            Instruction::Piecewise(function) => Instruction::Piecewise(function.clone()),
        });
        Transform { column, program: program.collect() }
    }

    /// Its values in `rows` rows, whose columns `read` gives. `None` if an operand is lacking.
    pub(crate) fn evaluate(
        &self,
        rows: usize,
        read: impl Fn(&C) -> Vec<Dual>,
    ) -> Option<Vec<Dual>> {
        let mut stack: Vec<Vec<Dual>> = Vec::new();
        for instruction in &self.program {
            match instruction {
                Instruction::Column(column) => stack.push(read(column)),
                Instruction::Number(value) => stack.push(vec![Dual::constant(*value); rows]),
                Instruction::Unary(function) => {
                    stack.last_mut()?.iter_mut().for_each(|own| *own = function.apply(*own));
                }
                Instruction::Piecewise(function) => {
                    for own in stack.last_mut()? {
                        *own = function.apply(*own)?;
                    }
                }
                Instruction::Binary(function) => {
                    let right = stack.pop()?;
                    let pairs = stack.last_mut()?.iter_mut().zip(right);
                    pairs.for_each(|(left, right)| *left = function.apply(*left, right));
                }
            }
        }
        stack.pop()
    }
}
