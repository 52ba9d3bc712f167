use super::*;
use crate::matrix::SparseBuilder;

fn scattered(rows: usize, cols: usize) -> Matrix {
    Matrix::from_fn(rows, cols, |i, j| {
        ((i * 7919 + j * 104_729 + i * j * 31) % 1009) as f64 / 504.0 - 1.0
    })
}

fn slow_product(a: &Matrix, b: &Matrix) -> Matrix {
    let mut out = Matrix::zeros(a.rows, b.cols);
    for i in 0..a.rows {
        for k in 0..a.cols {
            out.row_mut(i).iter_mut().zip(b.row(k)).for_each(|(out, b)| *out += a[(i, k)] * b);
        }
    }
    out
}

fn definite(order: usize) -> Matrix {
    let x = scattered(order, order);
    Matrix::from_fn(order, order, |i, j| {
        x[(i, j)] + x[(j, i)] + f64::from(i == j) * (2 * order + 1) as f64
    })
}

fn assert_close(a: &[f64], b: &[f64]) {
    assert_eq!(a.len(), b.len());
    let scale = b.iter().fold(0.0, |most: f64, b| most.max(b.abs()));
    assert!(a.iter().zip(b).all(|(a, b)| (a - b).abs() <= 1e-12 * scale));
}

#[test]
fn products_match_the_definition_in_every_layout() {
    for (rows, depth, cols) in [
        (0, 3, 2),
        (3, 0, 2),
        (1, 700, 1),
        (97, 300, 145),
        (530, 257, 3),
        (2, 40, 900),
        (5, 90_001, 7),
    ] {
        let (a, b) = (scattered(rows, depth), scattered(depth, cols));
        let (at, bt, expected) = (a.transposed(), b.transposed(), slow_product(&a, &b));
        for a in [a.view(), at.view().transpose()] {
            for b in [b.view(), bt.view().transpose()] {
                assert_close(&product(a, b).data, &expected.data);
            }
        }
    }
}

#[test]
fn sparse_products_match_dense_ones_across_tiles_slices_and_strips() {
    for (order, depth, first) in [(1, 1, 0), (33, 97, 5), (300, 200, 0), (530, 96, 700)] {
        let mut a = scattered(order, depth);
        a.data.iter_mut().for_each(|value| *value *= f64::from(*value > 0.6));
        let mut table = SparseBuilder::new(first + depth);
        for i in 0..order {
            table.push((first..).zip(a.row(i).iter().copied()).filter(|entry| entry.1 != 0.0));
        }
        let table = table.finish();
        let packed =
            SparseRows { rows: (0..order).map(|i| table.row(i)).collect(), first }.pack(depth);
        let b = scattered(depth, order);
        let whole = slow_product(&a, &b);
        for part in [Part::All, Part::Upper] {
            let mut out = Matrix::from_fn(order, order, |_, _| 1.0);
            add_sparse_product(
                out.view_mut(),
                part,
                -2.0,
                (&packed, b.view()),
                &Control::default(),
            )
            .unwrap();
            let entry = |i, j| 1.0 - 2.0 * whole[(i, j)] * f64::from(part == Part::All || i <= j);
            assert_close(&out.data, &Matrix::from_fn(order, order, entry).data);
        }
    }
}

#[test]
fn factors_and_inverses_hold_around_the_block_edges() {
    for order in [0, 1, 2, 3, 31, 32, 33, 64, 65, 97, 193, 481, 1030] {
        let a = definite(order);
        let square = |data: Vec<f64>| Matrix { rows: order, cols: order, data: data.into() };
        let identity = Matrix::from_fn(order, order, |i, j| f64::from(i == j));
        let r = square(cholesky(&a.data, order).unwrap());
        assert!((0..order).all(|i| r.row(i)[..i].iter().all(|&value| value == 0.0)));
        assert_close(&slow_product(&r.transposed(), &r).data, &a.data);
        let z = square(inverse(&r.data, order).unwrap());
        assert_eq!(z, z.transposed());
        assert_close(&slow_product(&z, &a).data, &identity.data);
        let diagonal: Vec<f64> = (0..order).map(|j| z[(j, j)]).collect();
        assert_close(&inverse_diagonal(&r.data, order).unwrap(), &diagonal);
        let t = invert_upper(&r, &Control::default()).unwrap();
        assert_close(&slow_product(&t, &r).data, &identity.data);
    }
}

#[test]
fn the_later_of_dependent_columns_is_dropped() {
    for order in [4, 40, 150] {
        let mut x = definite(order);
        let dependent = |j: usize| j == 0 || j % 7 == 3;
        for (i, j) in (0..order).flat_map(|i| (0..order).map(move |j| (i, j))) {
            if dependent(j) {
                x[(i, j)] = if j == 0 { 0.0 } else { x[(i, j - 1)] - 2.0 * x[(i, 1)] };
            }
        }
        let a = slow_product(&x.transposed(), &x);
        let mut r = a.clone();
        let dropped = cholesky_dropping(&mut r, 1e-10, &Control::default()).unwrap();
        assert_eq!(dropped, (0..order).map(dependent).collect::<Vec<_>>());
        assert!((0..order).all(|j| dropped[j] == r.row(j).iter().all(|&value| value == 0.0)));
        assert_close(&slow_product(&r.transposed(), &r).data, &a.data);
        let t = invert_upper(&r, &Control::default()).unwrap();
        let kept = Matrix::from_fn(order, order, |i, j| f64::from(i == j && !dropped[j]));
        assert_close(&slow_product(&r, &t).data, &kept.data);
    }
}

#[test]
fn bad_matrices_are_named() {
    let message = |result: Result<Vec<f64>>| result.unwrap_err().to_string();
    assert!(message(cholesky(&[1.0; 3], 2)).contains("3 values"));
    assert!(message(cholesky(&[], usize::MAX)).contains("0 values"));
    assert!(message(cholesky(&[1.0, 0.0, f64::NAN, 1.0], 2)).contains("(1, 0) is NaN"));
    assert!(message(cholesky(&[1.0, 0.5, 0.4, 1.0], 2)).contains("not symmetric"));
    assert!(message(cholesky(&[1.0, 2.0, 2.0, 1.0], 2)).contains("pivot of row 1"));
    assert!(message(cholesky(&[0.1, 0.3, 0.3, 0.9], 2)).contains("not positive definite"));
    assert!(message(inverse(&[1.0, 0.0, 1.0, 1.0], 2)).contains("not upper triangular"));
    assert!(message(inverse_diagonal(&[1.0, 1.0, 0.0, 0.0], 2)).contains("singular"));
    assert!(message(inverse(&[1e-200], 1)).contains("overflows"));
}

#[test]
fn bits_do_not_depend_on_the_threads() {
    let a = definite(700);
    let run = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            let r = cholesky(&a.data, 700).unwrap();
            (inverse(&r, 700).unwrap(), inverse_diagonal(&r, 700).unwrap(), r)
        })
    };
    assert!(run(1) == run(5));
}
