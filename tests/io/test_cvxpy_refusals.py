"""What the QP cannot stand for is refused, and not dropped."""

import numpy as np
import pytest

import qpjax

cp = pytest.importorskip("cvxpy")

pytestmark = pytest.mark.filterwarnings("ignore:.* sparse CVXPY expression")
EYE, FULL = np.eye(2), np.array([[2.0, 1.0], [0.0, 2.0]])
SWAP, SKEW = np.array([[0.0, 1.0], [1.0, 0.0]]), np.array([[0.0, 1.0], [-1.0, 0.0]])


@pytest.mark.parametrize("in_the_objective", [True, False])
def test_a_complex_modulus_needs_a_cone(in_the_objective):
    z = cp.Variable(2, complex=True)
    distance = cp.sum_squares(z - np.array([3 + 4j, 1j]))
    if in_the_objective:
        problem = cp.Problem(cp.Minimize(distance + cp.norm1(z)), [cp.real(z) <= 10])
    else:
        problem = cp.Problem(cp.Minimize(cp.sum(cp.real(z))), [cp.abs(z) <= 1])
    with pytest.raises(ValueError, match="needs a cone"):
        qpjax.from_cvxpy(problem)
    for _ in range(2):  # The second time CVXPY has it compiled.
        with pytest.raises(cp.SolverError, match=r"with cones \(SOC\)"):
            problem.solve(solver=qpjax.cvxpy_solver())


@pytest.mark.filterwarnings(r"ignore:\s*You didn.t specify the order")  # CVXPY warns of itself.
def test_a_finite_set_is_not_relaxed():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1.5, cp.FiniteSet(x, [1, 2])])
    with pytest.raises(ValueError, match="integer variables"):
        qpjax.from_cvxpy(problem)
    with pytest.raises(cp.SolverError, match="integer variables"):
        problem.solve(solver=qpjax.cvxpy_solver())


def test_an_option_that_turns_a_square_into_a_cone_is_refused():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - cp.sum(x)))
    with pytest.raises(cp.SolverError, match="cone"):
        problem.solve(solver=qpjax.cvxpy_solver(), use_quad_obj=False)
    assert problem.solve(solver=qpjax.cvxpy_solver()) == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("attributes", "good", "bad", "demand"),
    [
        ({"diag": True}, EYE, FULL, "diagonal"),
        ({"diag": True}, EYE, np.array([[1, np.nan], [0, 1]]), "diagonal"),
        ({"diag": True, "nonneg": True}, EYE, FULL, "diagonal"),
        ({"sparsity": ([0, 1], [1, 0])}, SKEW, FULL, "zero outside"),
        ({"symmetric": True}, SWAP, FULL, "symmetric"),
        ({"symmetric": True, "nonneg": True}, SWAP, FULL, "symmetric"),
        ({"PSD": True}, EYE + SWAP, FULL, "symmetric"),
        ({"PSD": True}, EYE + SWAP, EYE + 1.001 * SWAP, "positive semidefinite"),
        ({"NSD": True}, -EYE, SWAP, "negative semidefinite"),
        ({"hermitian": True}, EYE + 1j * SKEW, EYE + 1j * SWAP, "Hermitian"),
        ({"imag": True}, 1j * FULL, EYE + 1j * FULL, "imaginary"),
        ({"integer": True}, -FULL, FULL / 2, "integer"),
        ({"integer": ([0], [0])}, FULL / 2, FULL / 4, "integer"),
        ({"boolean": True}, SWAP, FULL, "boolean"),
        ({"nonneg": True}, FULL, SKEW, "outside the sign"),
        ({"pos": True}, FULL + 1, SKEW, "outside the sign"),
        ({"nonpos": True}, -FULL, SKEW, "outside the sign"),
        ({"neg": True}, -FULL - 1, SKEW, "outside the sign"),
        ({"bounds": [0, 1]}, EYE, FULL, "or the bounds"),
    ],
)
def test_a_value_must_have_its_parameter_s_attributes(attributes, good, bad, demand):
    X, M = cp.Variable((2, 2)), cp.Parameter((2, 2), name="M", **attributes)
    target = cp.real(M) + cp.imag(M) if M.is_complex() else M
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)))
    family = qpjax.from_cvxpy(problem, parameters={M: [good]})
    found = family.variables(qpjax.solve(family.at({M: good})))[X]
    np.testing.assert_allclose(found, good.real + good.imag, atol=1e-7)
    with pytest.raises(ValueError, match=f"^parameter M: .*{demand}"):
        family.at({M: bad})
    with pytest.raises(ValueError, match=f"^instance 1, parameter M: .*{demand}"):
        family.at({M: [good, bad]})
    with pytest.raises(ValueError, match=r"^instance 1, parameter M"):
        qpjax.from_cvxpy(problem, parameters={M: [good, bad]})


@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1), (np.float64, 1e12)])
def test_a_singular_covariance_may_be_off_by_its_rounding(dtype, scale):
    x, risk = cp.Variable(20), cp.Parameter((20, 20), PSD=True, value=np.eye(20))
    family = qpjax.from_cvxpy(cp.Problem(cp.Minimize(cp.quad_form(x, risk))))
    rng = np.random.default_rng(0)
    loadings, variances = rng.normal(size=(50, 20, 3)).astype(dtype), dtype([1, 2, 3]) * scale
    risks = (loadings * variances) @ loadings.mT
    assert abs(risks - risks.mT).max() > 1e-8
    np.testing.assert_allclose(family.at({risk: risks}).Q, 2 * risks, atol=1e-4 * scale)
