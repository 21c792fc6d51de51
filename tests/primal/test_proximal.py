import io
import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from sklearn.linear_model import Lasso
from torch import optim
from torch.utils._python_dispatch import TorchDispatchMode

from torch_sdd import ConstrainedOptimizer, prox
from torch_sdd._autodiff import norms
from torch_sdd._primal import clamps
from torch_sdd._primal.proximal import ProxStep
from torch_sdd.prox._registry import Operators

SGD = partial(optim.SGD, lr=0.05)
MOMENTUM = partial(optim.SGD, lr=0.02, momentum=0.9)
ADAM = partial(optim.Adam, lr=0.05)
# A short memory, so that the pull of weight decay fades within a test's few steps.
ADAMW = partial(optim.AdamW, lr=0.05, betas=(0.9, 0.95))

_rng = np.random.default_rng(0)
_mix = (np.eye(6) + 0.2 * _rng.normal(size=(6, 6))) * np.geomspace(0.6, 2.5, 6)
H, CENTRE, START = _mix.T @ _mix, 1.5 * _rng.normal(size=6), 0.3 * _rng.normal(size=6)


def loss(x):
    return (x - CENTRE) @ H @ (x - CENTRE) / 2


def gradient(x):
    return (H @ (x.ravel() - CENTRE)).reshape(x.shape)


def build(make, operator, *values, dtype=torch.float64):
    params = [torch.tensor(value, dtype=dtype, requires_grad=True) for value in values]
    return make([{"params": params, "prox": operator}]), *params


def prox_step(base):
    """Kept with the base, since it remembers the strides of an unknown one."""
    return vars(base).setdefault("prox_step", ProxStep(base, Operators()))


@torch.no_grad()
def step(base):
    (parts,) = prox_step(base).around(base.param_groups, base.step)
    return norms.total(parts)


def train(make, operator, steps, grad=gradient, start=None, decay=True):
    base, x = build(make, operator, START.reshape(3, 2) if start is None else start)
    peak = base.param_groups[0]["lr"]
    for k in range(steps):
        if decay:
            base.param_groups[0]["lr"] = peak * (1 + math.cos(math.pi * k / steps)) / 2
        x.grad = torch.tensor(grad(x.detach().numpy()))
        step(base)
    return x.detach().numpy().ravel()


def slsqp(kind, constraint, start=START, **options):
    constraints = {"type": kind, "fun": constraint}
    return minimize(loss, start, jac=gradient, constraints=constraints, tol=1e-13, **options).x


def proximal_gradient(shrink):
    x, t = np.zeros((3, 2)), 1 / np.linalg.norm(H, 2)
    for _ in range(1500):
        x = shrink(x - t * gradient(x), t)
    return x.ravel()


def soft(x, t):
    return np.sign(x) * np.maximum(abs(x) - t, 0)


def shrink_rows(x, t):
    return x * np.maximum(1 - t / np.linalg.norm(x, axis=1, keepdims=True), 0)


def shrink_spectrum(x, t):
    u, sigma, vh = np.linalg.svd(x, full_matrices=False)
    return u * soft(sigma, t) @ vh


def on_the_support_of(x):
    kept, best = np.argsort(abs(x))[-2:], np.zeros(6)
    best[kept] = np.linalg.solve(H[np.ix_(kept, kept)], (H @ CENTRE)[kept])
    return best


def gram_error(x):
    return (x.reshape(3, 2).T @ x.reshape(3, 2) - np.eye(2))[np.triu_indices(2)]


# On a nonconvex set the truth is the local minimum next to the answer.
TRUTHS = {
    "l1": (prox.L1(1.0), lambda x: proximal_gradient(soft)),
    "ball": (prox.Ball(1.0), lambda x: slsqp("ineq", lambda z: 1 - z @ z)),
    "simplex": (
        prox.Simplex(3.0),
        lambda x: slsqp("eq", lambda z: z.sum() - 3, bounds=[(0, None)] * 6),
    ),
    "group_lasso": (prox.GroupLasso(dim=1), lambda x: proximal_gradient(shrink_rows)),
    "nuclear_norm": (prox.NuclearNorm(), lambda x: proximal_gradient(shrink_spectrum)),
    "sphere": (prox.Sphere(1.0), lambda x: slsqp("eq", lambda z: 1 - z @ z)),
    "orthonormal": (prox.Orthonormal(), lambda x: slsqp("eq", gram_error, x)),
    "top_k": (prox.TopK(2), on_the_support_of),
    "function": (
        lambda x, t: x / x.norm().clamp_min(1),
        lambda x: slsqp("ineq", lambda z: 1 - z @ z),
    ),
}


def check_rest(make, name, steps, decay=True):
    operator, truth = TRUTHS[name]
    x = train(make, operator, steps, decay=decay)
    np.testing.assert_allclose(x, truth(x), atol=1e-3)


def test_plain_sgd_is_the_proximal_gradient_method():
    base, x = build(SGD, prox.L1(1.0), START)
    expected = START
    for _ in range(40):
        grad = gradient(expected)
        x.grad = torch.tensor(gradient(x.detach().numpy()))
        before, expected = expected, soft(expected - 0.05 * grad, 0.05)
        assert step(base).item() == pytest.approx(np.linalg.norm(before - expected) / 0.05)
        np.testing.assert_allclose(x.detach(), expected, rtol=0, atol=1e-10)
    assert not base.state


@pytest.mark.parametrize("name", TRUTHS)
@pytest.mark.parametrize("make", [MOMENTUM, ADAM, ADAMW], ids=["momentum", "adam", "adamw"])
def test_rests_at_the_solution(make, name):
    check_rest(make, name, 500, decay=make is ADAMW)


@pytest.mark.parametrize("name", ["l1", "ball"])
@pytest.mark.parametrize(
    "make",
    [
        partial(MOMENTUM, nesterov=True, foreach=True),
        partial(MOMENTUM, dampening=0.5),
        partial(optim.NAdam, lr=0.1),
        partial(optim.RMSprop, lr=0.1),
        partial(optim.Adagrad, lr=1.0),
        partial(optim.ASGD, lr=0.1, lambd=0),
    ],
)
def test_other_optimizers_rest_at_the_solution(make, name):
    check_rest(make, name, 400)


def test_an_unknown_optimizer_rests_at_the_solution():
    class Stretched(optim.Optimizer):
        @torch.no_grad()
        def step(self):
            (group,) = self.param_groups
            (x,) = group["params"]
            x -= group["lr"] * x.grad * torch.tensor([2.0, 0.5])

    check_rest(lambda groups: Stretched(groups, {"lr": 0.05}), "ball", 400, decay=False)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("make", [MOMENTUM, ADAM], ids=["momentum", "adam"])
def test_finds_an_extreme_eigenvector_without_flipping(make, sign):
    matrix = sign * (H + 5 * np.eye(6))
    x = train(make, prox.Sphere(), 500, lambda x: matrix @ x, START)
    assert x @ matrix @ x == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-4)


@pytest.mark.parametrize("operator", [prox.MCP(0.5), prox.SCAD(0.5), prox.L0(0.01)])
def test_nonconvex_penalties_keep_large_weights_as_the_denominator_fades(operator):
    target = np.array([3.0, -2.5, 0.0])
    fading = partial(ADAM, betas=(0.9, 0.9))
    x = train(fading, operator, 500, lambda x: x - target - [0, 0, 0.05], target + 0.2)
    np.testing.assert_allclose(x, target, atol=1e-3)
    assert x[2] == 0


def regression(scales):
    rng = np.random.default_rng(1)
    features = rng.normal(size=(200, len(scales))) * scales
    weights = np.resize([1.0, 0.0, 0.0, -0.5], len(scales))
    return features, features @ weights + 0.1 * rng.normal(size=200)


def test_adam_matches_lasso_on_features_of_very_different_scales():
    a, b = regression(np.geomspace(0.03, 30, 12))
    truth = Lasso(0.1, fit_intercept=False, tol=1e-12, max_iter=10_000).fit(a, b).coef_
    x = train(ADAM, prox.L1(0.1), 2000, lambda x: a.T @ (a @ x - b) / 200, np.zeros(12))
    np.testing.assert_allclose(x, truth, atol=1e-3)
    assert np.array_equal(x == 0, truth == 0)
    assert 0 < (truth == 0).sum() < 12


@pytest.mark.parametrize("make", [MOMENTUM, ADAM, ADAMW], ids=["momentum", "adam", "adamw"])
def test_l1_gives_exact_zeros_under_minibatch_noise(make):
    (a, b), rng = regression(np.ones(12)), np.random.default_rng(2)
    truth = Lasso(0.1, fit_intercept=False).fit(a, b).coef_

    def noisy(x):
        rows = rng.integers(200, size=16)
        return a[rows].T @ (a[rows] @ x - b[rows]) / 16

    x = train(make, prox.L1(0.1), 600, noisy, np.ones(12))
    np.testing.assert_allclose(x, truth, atol=0.03)
    assert np.array_equal(x == 0, truth == 0)


@pytest.mark.parametrize("operator", [prox.L1(1e-3), prox.GroupLasso(1e-3)])
@pytest.mark.parametrize("make", [ADAM, ADAMW], ids=["adam", "adamw"])
def test_a_zero_first_gradient_does_not_wipe_the_weights(make, operator):
    # As behind a layer that starts at zero.
    base, x = build(make, operator, np.ones(4))
    x.grad = torch.full_like(x, 1e-12)
    step(base)
    assert 0.8 < x.min() < 1


def test_a_far_start_does_not_poison_the_feedback():
    # Clipped, or the first gradient alone would stall Adam.
    x = train(ADAM, prox.Ball(), 500, lambda x: gradient(x).clip(-50, 50), 1e6 * START, decay=False)
    np.testing.assert_allclose(x, TRUTHS["ball"][1](x), atol=1e-3)


@pytest.mark.parametrize("operator", [prox.L1(), prox.Ball()])
def test_maximize_mirrors_minimize(operator):
    mirrored = train(partial(ADAM, maximize=True), operator, 20, lambda x: -gradient(x))
    np.testing.assert_allclose(mirrored, train(ADAM, operator, 20), atol=1e-12)


@pytest.mark.parametrize("make", [partial(MOMENTUM, nesterov=True, foreach=True), ADAM])
def test_leaves_the_gradient_as_it_was_and_reports_rest(make):
    base, x = build(make, prox.Sphere(), START)
    for _ in range(300):
        grad = gradient(x.detach().numpy())
        x.grad = torch.tensor(grad)
        stationarity = step(base)
    np.testing.assert_allclose(x.grad, grad, atol=1e-12)
    assert stationarity < 1e-2 < np.linalg.norm(grad)


@pytest.mark.parametrize("lr", [0.0, torch.tensor(0.0)])
@pytest.mark.parametrize("make", [optim.SGD, optim.Adam, optim.AdamW])
def test_a_zero_learning_rate_only_projects(make, lr):
    for operator, expected in [(prox.L1(), [3, 4]), (prox.Sphere(), [0.6, 0.8])]:
        base, x = build(partial(make, lr=lr), operator, [3.0, 4.0])
        for _ in range(2):
            x.grad = torch.ones_like(x)
            assert step(base).item() == pytest.approx(2**0.5)
        assert x.tolist() == pytest.approx(expected)


@pytest.mark.parametrize("make", [SGD, ADAM])
def test_frozen_weights_stay_and_unused_ones_are_projected(make):
    base, used, unused, frozen = build(make, prox.Ball(1.0), [3.0], [4.0], [5.0])
    frozen.requires_grad_(False)
    for _ in range(3):
        used.grad = -torch.ones_like(used)
        step(base)
    assert (used**2 + unused**2).item() == pytest.approx(1)
    assert frozen.item() == 5
    assert unused.grad is None
    # Adam would fail here had its state been filled for it.
    used.grad, unused.grad = None, torch.ones_like(unused)
    assert step(base).isfinite()
    assert used.grad is None


@pytest.mark.parametrize("operator", [prox.L1(0.1), prox.Sphere(dim=1)])
@pytest.mark.parametrize("make", [MOMENTUM, partial(optim.Adagrad, lr=0.1)])
@pytest.mark.filterwarnings("ignore:Sparse invariant")
def test_sparse_gradients_act_as_dense_ones(make, operator):
    results = []
    for sparse in (True, False):
        base, table = build(make, operator, START.reshape(3, 2))
        for row in (0, 2, 0, 1):
            base.zero_grad()
            torch.nn.functional.embedding(
                torch.tensor([row]), table, sparse=sparse
            ).sum().backward()
            step(base)
            assert table.grad.is_sparse == sparse
        results.append(table)
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_resumes_bit_identically(dtype):
    def advance(base, x):
        for _ in range(10):
            x.grad = torch.tensor(gradient(x.detach().double().numpy()), dtype=dtype)
            step(base)

    base, x = build(ADAMW, ("sphere", {"radius": 1.0}), START, dtype=dtype)
    advance(base, x)
    file = io.BytesIO()
    torch.save(base.state_dict(), file)
    resumed, y = build(ADAMW, None, x.tolist(), dtype=dtype)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    advance(base, x)
    advance(resumed, y)
    assert torch.equal(x, y)


@pytest.mark.parametrize("operator", [prox.L1(), prox.Ball(0.1)])
def test_init_state_makes_the_keys_of_a_real_step_and_moves_nothing(operator):
    (fresh, x), (trained, y) = (build(partial(ADAM, lr=0.0), operator, START) for _ in range(2))
    x.grad, y.grad = torch.zeros_like(x), torch.ones_like(y)
    fresh.step()
    prox_step(fresh).init_state(fresh.param_groups[0])
    step(trained)
    assert fresh.state[x].keys() == trained.state[y].keys()
    assert np.array_equal(x.detach(), START)


@pytest.mark.parametrize(
    ("make", "spec", "message"),
    [
        (optim.LBFGS, "l1", "LBFGS"),
        (optim.SparseAdam, "l1", "SparseAdam"),
        (optim.Rprop, "l1", "Rprop"),
        (partial(SGD, momentum=1.0), "l1", "momentum"),
        (SGD, "bal", "Did you mean 'ball'"),
        (SGD, prox.TopK(9), "k exceeds the 8"),
        (SGD, prox.NuclearNorm(), "matrices"),
        (SGD, prox.Box(torch.zeros(2, 3)), "does not broadcast"),
    ],
)
def test_check_block_names_the_block_and_the_cause(make, spec, message):
    base, *_ = build(make, spec, np.ones((2, 3)), np.ones(2))
    with pytest.raises(ValueError, match=f"Parameter group 3: .*{message}"):
        prox_step(base).check(base.param_groups[0], 3)


class OwnL1(prox.L1):
    """A user's subclass takes no shortcut."""


class OwnBox(prox.Box):
    pass


class OwnAdam(optim.Adam):
    """Its step may be anything, so Adam's moments tell nothing about it."""

    def step(self):
        return super().step()


@pytest.mark.parametrize(
    ("dtype", "is_rho_given"),
    [(torch.float32, False), (torch.float64, False), (torch.float64, True)],
)
@pytest.mark.parametrize(
    "make",
    [
        ADAM,
        partial(ADAM, amsgrad=True, maximize=True, weight_decay=0.1, eps=0.1),
        ADAMW,
        partial(ADAMW, maximize=True, eps=0.1, betas=(0.5, 0.0)),
        partial(OwnAdam, lr=0.05),
    ],
)
@pytest.mark.parametrize(
    "operators",
    [
        (prox.L1(0.1), OwnL1(0.1)),
        (prox.L1(5.0), OwnL1(5.0)),  # Pulls further than a step may reach.
        (prox.L1(0.0), OwnL1(0.0)),
        (prox.Box(-0.5, 0.2), OwnBox(-0.5, 0.2)),
        (prox.Box(-0.3, 0.3), OwnBox(-0.3, 0.3)),
        (prox.Box(), OwnBox()),
        (prox.NonNegative(), OwnBox(0.0)),
    ],
)
def test_the_shortcut_under_adam_gives_the_same_weights(
    operators, make, dtype, is_rho_given, monkeypatch
):
    monkeypatch.setattr(clamps, "_SLICE", 50)
    results = []
    for operator in operators:
        rng = np.random.default_rng(0)
        starts = [rng.normal(size=shape) for shape in [(11, 13), (3,), ()]]
        base, *params = build(make, operator, *starts, dtype=dtype)
        prox_step(base).is_rho_given, reports = is_rho_given, []
        for k in range(8):
            for p in params:
                p.grad = torch.tensor(rng.normal(size=p.shape), dtype=dtype)
            params[0].grad[2] = 0
            params[1].grad *= k > 1  # A tensor whose gradient comes late.
            reports += [prox_step(base).regulariser(base.param_groups[0]), step(base)]
        results.append((params, reports))
    (params, reports), (expected_params, expected_reports) = results
    rounding = 100 * torch.finfo(dtype).eps
    torch.testing.assert_close(params, expected_params, rtol=0, atol=rounding)
    assert torch.equal(params[0] == 0, expected_params[0] == 0)
    torch.testing.assert_close(reports, expected_reports, rtol=rounding, atol=0)


def released_step(base, x, average, operator):
    """AdamW with feedback, in the very operations that a given ρ's iterates were released with."""
    x.grad += average
    base.step()
    lr, state = base.param_groups[0]["lr"], base.state[x]
    root = (1 - 0.95 ** state["step"].item()) ** 0.5
    scale = state["exp_avg_sq"].rsqrt().reciprocal() + 1e-8 * root
    scale = scale.maximum(average.abs() * (root / 1000))
    shifted = torch.addcdiv(x, average, scale, value=lr * root)
    if isinstance(operator, prox.L1):
        cut = torch.div(lr * root * operator.weight, scale)
        move = x - (shifted - shifted.clamp(-cut, cut))
        x -= move.clamp(-2 * lr, 2 * lr)
    else:
        inside = shifted.clamp(operator.low, operator.high)
        move = x - inside
        x.copy_(inside)
    average.addcmul_(move, scale, value=(1 - 0.9) / 2 / lr / root)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("operator", [prox.L1(0.3), prox.Box(-0.5, 0.4)])
def test_a_given_rho_keeps_the_released_rounding_under_adamw(operator, dtype):
    rng = np.random.default_rng(0)
    start = 0.2 * rng.normal(size=200)
    (base, x), (plain, y) = (build(ADAMW, op, start, dtype=dtype) for op in (operator, None))
    opt, average = ConstrainedOptimizer(base, {}, rho=1.0), torch.zeros_like(y)
    for _ in range(30):
        x.grad = torch.tensor(rng.normal(size=200), dtype=dtype)
        y.grad = x.grad.clone()
        opt.step()
        with torch.no_grad():
            released_step(plain, y, average, operator)
    assert average.any() and torch.equal(x, y)


@pytest.mark.parametrize(
    ("operator", "sliced"), [(prox.L1(), True), (prox.Box(0, 1), True), (OwnL1(), False)]
)
def test_the_shortcut_makes_no_temporary_as_large_as_the_weights(operator, sliced, monkeypatch):
    monkeypatch.setattr(clamps, "_SLICE", 100)
    base, x = build(ADAM, operator, np.ones((40, 10)))
    x.grad, sizes = torch.ones_like(x), []
    base.step()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and not function.is_view:
                sizes.append(result.numel())
            return result

    with Watch(), torch.no_grad():
        prox_step(base).regulariser(base.param_groups[0])
        prox_step(base).around(base.param_groups, base_step=lambda: None)
    assert max(sizes) == (100 if sliced else 400)
