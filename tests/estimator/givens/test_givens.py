"""The sparse kernels against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import splu

from gridtrack.givens.exact import PRIME, ExactFactor
from gridtrack.givens.factor import Factor
from gridtrack.givens.ordering import fill_reducing_order
from gridtrack.givens.symbolic import analyse
from gridtrack.model.rows import Model
from tests.support.grids import standard

seeded = settings(max_examples=60, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)


def random_problem(rng):
    columns = int(rng.integers(1, 40))
    extra = sparse.random_array((2 * columns, columns), density=min(1, 2.5 / columns), rng=rng)
    a = sparse.vstack([sparse.eye_array(columns), extra], format="csr")
    a = a[np.flatnonzero(np.diff(a.indptr))]
    indptr, indices = a.indptr.astype(np.int64), a.indices.astype(np.int64)
    factor = Factor(analyse(indptr, indices, fill_reducing_order(indptr, indices, columns)))
    return a, factor, rng.uniform(0.5, 20, a.shape[0]), rng.standard_normal(a.shape[0])


def assert_solves(factor, a, weight, rhs):
    root = np.sqrt(weight)
    x = np.linalg.lstsq(a.toarray() * root[:, None], rhs * root)[0]
    np.testing.assert_allclose(factor.solution(), x, atol=1e-8)
    assert factor.objective == pytest.approx(weight @ (rhs - a @ x) ** 2, abs=1e-8)
    assert factor.dof == np.count_nonzero(weight) - a.shape[1]


@seeded
@given(seeds)
def test_any_sequence_of_changes_leaves_the_fresh_solution(seed):
    rng = np.random.default_rng(seed)
    a, factor, weight, rhs = random_problem(rng)
    factor.rebuild(a.data, weight, rhs)
    for _ in range(30):
        row, change = int(rng.integers(len(rhs))), rng.integers(4)
        if weight[row] == 0:
            weight[row], rhs[row] = rng.uniform(0.5, 20), rng.standard_normal()
            factor.take(row, weight[row], rhs[row])
        elif change == 0:
            rhs[row] = rng.standard_normal()
            factor.replace(row, rhs[row])
        elif change == 1:
            rows = rng.permutation(len(rhs))[:10]
            rhs[rows] = rng.standard_normal(len(rows))
            factor.replace_all(rhs.copy())
        elif factor.reweigh(row, wanted := (change - 2) * rng.uniform(0.5, 20)):
            weight[row] = wanted
        assert_solves(factor, a, weight, rhs)


@seeded
@given(seeds)
def test_traces_give_the_covariance_of_any_vectors_with_a_rows_pattern(seed):
    rng = np.random.default_rng(seed)
    a, factor, weight, rhs = random_problem(rng)
    factor.rebuild(a.data, weight, rhs)
    row = int(rng.integers(len(rhs)))
    vectors, columns = np.zeros((3, a.shape[1])), a[[row]].indices
    vectors[:, columns] = rng.standard_normal((3, len(columns)))
    _, traces, variance = factor.traces(row, np.ascontiguousarray(vectors[:, columns]))
    dense = vectors @ np.linalg.solve((a.T * weight) @ a.toarray(), vectors.T)
    np.testing.assert_allclose((traces * variance) @ traces.T, dense, atol=1e-10)
    assert_solves(factor, a, weight, rhs)


@seeded
@given(seeds)
def test_rows_taken_from_empty_give_the_running_sum_and_its_freedom(seed):
    rng = np.random.default_rng(seed)
    a, factor, weight, rhs = random_problem(rng)
    factor.rebuild(a.data, 0 * weight, rhs)
    order = rng.permutation(len(rhs))
    for count, row in enumerate(order.tolist(), 1):
        factor.take(row, weight[row], rhs[row])
        root = np.sqrt(weight[order[:count]])
        rows, values = a.toarray()[order[:count]] * root[:, None], rhs[order[:count]] * root
        x, _, rank, _ = np.linalg.lstsq(rows, values)
        assert factor.dof == count - rank
        assert factor.objective == pytest.approx(np.sum((values - rows @ x) ** 2), abs=1e-7)


@seeded
@given(seeds)
def test_variances_are_those_of_the_dense_inverse(seed):
    a, factor, weight, rhs = random_problem(np.random.default_rng(seed))
    weight[a.shape[1] :: 3] = 0
    factor.rebuild(a.data, weight, rhs)
    dense = a.toarray()
    inverse = np.linalg.inv(dense.T @ (weight[:, None] * dense))
    variances = factor.variances(np.full(len(rhs), 1e-9))
    np.testing.assert_allclose(variances.of_column, inverse.diagonal(), rtol=1e-9)
    np.testing.assert_allclose(variances.of_row, (dense @ inverse @ dense.T).diagonal(), rtol=1e-9)
    assert factor.row_variance(0) == pytest.approx(variances.of_row[0])


@pytest.mark.parametrize("name", ["case118", "case1354pegase"])
def test_the_order_leaves_about_the_fill_of_superlus_minimum_degree(name):
    grid = standard(name)
    model = Model(grid.network, grid.points.kind, grid.points.element, grid.closed)
    rows = sparse.csr_array((np.ones(len(model.block)), model.block, model.starts))
    gain, order = (
        (rows.T @ rows).tocsc(),
        fill_reducing_order(model.starts, model.block, rows.shape[1]),
    )
    options = {"diag_pivot_thresh": 0, "relax": 1, "options": {"SymmetricMode": True}}
    ours = splu(gain[order][:, order].tocsc(), permc_spec="NATURAL", **options)
    assert ours.L.nnz < 1.05 * splu(gain, permc_spec="MMD_AT_PLUS_A", **options).L.nnz


def test_a_critical_row_is_not_taken_out_and_nothing_changes():
    a = sparse.csr_array(np.array([[1.0, 0], [1, 0], [1, 1]]))
    factor = Factor(analyse(a.indptr.astype(np.int64), a.indices.astype(np.int64), np.arange(2)))
    factor.rebuild(a.data, np.ones(3), np.array([1.0, 2, 3]))
    assert not factor.reweigh(2, 0.0)
    assert_solves(factor, a, np.ones(3), np.array([1.0, 2, 3]))


@seeded
@given(seeds)
def test_exact_rank_agrees_with_the_singular_values(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 14, 2)
    dense = rng.integers(-3, 4, shape) * (rng.random(shape) < 0.25)
    exact, rank = ExactFactor(sparse.csr_array(dense)), np.linalg.matrix_rank(dense)
    assert np.count_nonzero(~exact.free) == rank
    assert not (dense @ exact.null_vector() % PRIME).any()
    needed = [
        np.linalg.matrix_rank(dense * (np.arange(shape[0]) != k)[:, None]) < rank
        for k in range(shape[0])
    ]
    assert (exact.residual() == 0).tolist() == needed
