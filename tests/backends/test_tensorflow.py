"""The TensorFlow backend against the local one and SciPy, on two logical CPU devices."""

import json
import logging
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from fitting import errors, estimates, fit
from scipy import special

from scalestat.backends.tensorflow.backend import TensorFlowBackend
from scalestat.backends.tensorflow.runtime import Device, start
from scalestat.engine.arrays import WIDE
from scalestat.engine.block import Block
from scalestat.engine.host import HOST, run_task
from scalestat.engine.sums import add
from scalestat.errors import EstimationError, ResourceError, SpecError
from scalestat.spec.expression import parse_expression
from scalestat.spec.schema import Spec

TWO = ["CPU:0", "CPU:1"]
ON_TWO = {"backend": "tensorflow", "threads": 2, "tensorflow": {"devices": TWO}, "block_rows": 500}


@pytest.fixture(scope="module", autouse=True)
def tf():
    start(TWO, 2)  # logical devices can be made only before TensorFlow's first use
    return sys.modules["tensorflow"]


def opened(devices=TWO, **settings):
    spec = {"data": {"path": "unused"}, "model": {"formula": "y ~ x"}, "tensorflow": {"devices": devices}}
    return TensorFlowBackend(Spec.model_validate(spec | {"threads": 2} | settings), Path())


def make_block(seed, rows, width, dtype="float64"):
    rng = np.random.default_rng(seed)
    lit = rng.random((rows, width - 3)) < 4 / width
    lit[:1], lit[1:2] = np.arange(width - 3) < 60, False  # one long row and one empty
    dense = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))]).astype(dtype)
    starts = np.concatenate([[0], np.cumsum(lit.sum(1))]).astype(np.int32)
    values = {"y": rng.random(rows), "group": np.arange(rows, dtype=np.int32) // 7, "id:name": np.full(rows, b"text")}
    return Block(dense, starts, (lit.nonzero()[1] + 3).astype(np.uint16), width, values, {"group": -(-rows // 7)})


@dataclass(frozen=True)
class Products:
    exact: bool = True

    def __call__(self, xp, rows, inputs):
        vector, matrix = inputs
        weights = rows.weigh(xp.exp(rows.times(vector)) * rows["y"])
        totals = rows.segment_rows(weights, "group")
        by_group = xp.segment_sum(weights, rows.codes("group"), rows.count("group"))
        return {
            "vector": rows.transposed_times(weights),
            "matrix": rows.transposed_times(rows.weigh(rows.times(matrix))),
            "gram": rows.gram(weights),
            "between": xp.outer_sum(totals, by_group),
            "crossed": xp.transpose(totals) @ by_group[:, None],
        }


@dataclass(frozen=True)
class Score:
    def __call__(self, xp, rows, vector):
        return {"score": rows.transposed_times(rows.weigh(rows["y"] - rows.times(vector)))}


@dataclass(frozen=True)
class InParts(Score):
    spread = 500


def on_host(task, blocks, parameters):
    total = None
    for block in blocks:
        total = add(total, run_task(task, block, parameters))
    return total


def assert_same_sums(found, wanted, tolerance):
    for name, value in wanted.items():
        part = np.triu if name in ("gram", "between") else np.asarray
        np.testing.assert_allclose(part(found[name]), part(value), atol=tolerance * np.abs(value).max(), rtol=0)


@pytest.mark.parametrize(("rows", "width"), [(9000, 30), (700, 300), (700, WIDE + 50)])
def test_products_match_the_host_in_every_layout(rows, width):
    blocks, rng = [make_block(seed, rows - seed, width) for seed in range(3)], np.random.default_rng(0)
    blocks.insert(1, blocks[0].take(np.arange(0)))
    parameters = rng.normal(size=width) / 9, rng.normal(size=(width, 2))
    with opened() as backend:
        store = backend.store(blocks)
        found, again = store.compute(Products(), parameters), store.compute(Products(), parameters)
        assert any("the host" in note for note in backend.notes) == (width > WIDE)
    assert_same_sums(found, on_host(Products(), blocks, parameters), 1e-13)
    assert_same_sums(again, found, 0)


@pytest.mark.parametrize("width", [30, 300])
def test_a_task_run_in_parts_adds_up(width):
    block, vector = make_block(0, 9000, width), np.linspace(-1, 1, width)
    with opened() as backend:
        assert_same_sums(backend.store([block]).compute(InParts(), vector), on_host(Score(), [block], vector), 1e-13)


def test_float32_products_are_float32_unless_exact():
    block, parameters = make_block(0, 900, 9, "float32"), (np.linspace(-0.3, 0.3, 9), np.ones((9, 1)))
    wanted = on_host(Products(), [block], parameters)
    with opened() as backend:
        exact, rough = (backend.store([block]).compute(Products(exact), parameters) for exact in (True, False))
    assert_same_sums(exact, wanted, 1e-13)
    assert_same_sums(rough, wanted, 1e-5)
    assert np.abs(np.triu(rough["gram"] - wanted["gram"])).max() > 1e-8


def passes(count, devices=TWO, lazy=False, **settings):
    blocks = [make_block(seed, 600 + 9 * seed, 20) for seed in range(count)]
    with opened(devices, **settings) as backend:
        store = backend.store(blocks)
        for scale in (1, 2):
            sums = (store.map(lambda block: block) if lazy else store).compute(Score(), np.full(20, scale / 9))
        details = backend.details()
        store.release()
        assert backend.budget.used == 0
    return sums["score"].tolist(), details


def test_devices_share_the_work_and_change_no_bit():
    (two, details), (one, _) = passes(12), passes(12, ["CPU:0"])
    assert details["devices"] == TWO and details["blocks_by_device"] == {"CPU:0": 12, "CPU:1": 12}
    assert two == one
    assert details["blocks_streamed"] == 12  # only the first pass copied them
    assert details["graphs"] == passes(3)[1]["graphs"] == 1


def test_streaming_equals_resident():
    resident, (tight, details), (mapped, lazily) = passes(12)[0], passes(12, memory="1MB"), passes(12, lazy=True)
    assert resident == tight == mapped
    assert 12 < details["blocks_streamed"] <= lazily["blocks_streamed"] == 24


def test_no_buffer_has_a_type_that_a_gpu_leaves_on_the_host(tf):
    """There is no GPU here to ask, but TensorFlow lists its GPU kernels, and where each keeps its tensors."""
    from tensorflow.python.framework.kernels import get_registered_kernels_for_op

    on_device = {
        tf.as_dtype(kind)
        for kernel in get_registered_kernels_for_op("Identity").kernel
        if kernel.device_type == "GPU" and not kernel.host_memory_arg
        for kind in kernel.constraint[0].allowed_values.list.type
    }
    if not on_device:
        pytest.skip("this build of TensorFlow has no GPU kernels")
    assert tf.int32 not in on_device
    with opened() as backend:
        store = backend.store([make_block(0, 700, 300)]).cache()
        store.compute(Score(), np.ones(300))
        held = backend.engine.residents.get(store.root[0])
        assert {buffer.dtype for buffer in held.buffers} <= on_device
        assert max(buffer.dtype.size for buffer in held.buffers if buffer.dtype.is_integer) == 4


def test_gpus_that_the_caller_hid_are_left_alone(tf, monkeypatch):
    """With stand-ins: of three GPUs, the caller left the last visible, which TensorFlow then calls GPU:0."""
    from tensorflow.python.client import device_lib
    from tensorflow.python.eager.context import context

    gpus, touched, settings = [tf.config.PhysicalDevice(f"/physical_device:GPU:{n}", "GPU") for n in range(3)], [], []
    logical = [SimpleNamespace(name=f"/device:{name}", memory_limit=1000) for name in ("CPU:0", "GPU:0")]
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind: gpus)
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: gpus[2:])
    monkeypatch.setattr(tf.config, "list_logical_devices", lambda: logical)
    monkeypatch.setattr(tf.config, "set_visible_devices", lambda *_: pytest.fail("the caller's choice was replaced"))
    monkeypatch.setattr(tf.config.experimental, "set_memory_growth", lambda gpu, _: touched.append(gpu))
    monkeypatch.setattr(device_lib, "list_local_devices", lambda config=None: settings.append(config) or logical)
    assert start([], 2) == ([Device("GPU:0", 600)], [])
    assert touched == gpus[2:] and settings == [context().config]
    with pytest.raises(SpecError, match="sees only"):
        start(["GPU:1"], 2)


def test_failures_keep_their_meaning(tf, monkeypatch):
    def refuse(block):
        raise EstimationError("from a host step")

    def exhaust(*_):
        raise tf.errors.ResourceExhaustedError(None, None, "OOM when allocating")

    with opened() as backend:
        store = backend.store([make_block(seed, 50, 9) for seed in range(30)])
        with pytest.raises(EstimationError, match="from a host step"):
            store.map(refuse).compute(Score(), np.ones(9))
        monkeypatch.setattr(backend.engine.graphs, "run", exhaust)
        with pytest.raises(ResourceError, match="block_rows"):
            store.compute(Score(), np.ones(9))


@pytest.mark.parametrize("devices", [["tpu"], ["GPU:99"], ["CPU:0", "cpu:0"]])
def test_wrong_devices_are_refused(devices):
    with pytest.raises(SpecError, match="tensorflow.devices"), opened(devices) as backend:
        backend.details()


def test_special_functions_hold_in_the_tails(tf):
    from scalestat.backends.tensorflow.arrays import TENSORS as xp

    size = np.concatenate([np.geomspace(1e-8, 1e9, 300), np.linspace(0.1, 40, 300)])
    x = np.concatenate([-size, size])

    @tf.function(jit_compile=True, autograph=False)
    def run(x, size):
        undefined = xp.log(-size)
        lost = xp.stack([undefined, xp.minimum(undefined, 1.0), xp.maximum(0.0, undefined), 0 * undefined])
        gammas = xp.gammaln(size), xp.digamma(size), xp.trigamma(size)
        return (
            *xp.log_normal_tails(x),
            xp.ndtr(x),
            xp.expm1(-size),
            xp.log1p(size),
            *gammas,
            lost != lost,
            xp.where(x > 0, 0.1, x),
        )

    *found, lost, tenth = (value.numpy() for value in run(x, size))
    wanted = special.log_ndtr(x), special.log_ndtr(-x), special.ndtr(x), np.expm1(-size), np.log1p(size)
    for value, reference in zip(found[:5], wanted, strict=True):
        np.testing.assert_allclose(value, reference, rtol=1e-12, atol=1e-300)
    np.testing.assert_allclose(found[5:7], [special.gammaln(size), special.digamma(size)], rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(found[7], special.polygamma(1, size), rtol=1e-12)
    assert lost.all() and tenth[-1] == 0.1


@pytest.mark.parametrize("text", ["1 - exp(-exp(eta))", "normal_cdf(eta) + softplus(eta)", "eta^2 + lgamma(3)", "2"])
def test_automatic_derivatives_match_symbolic_ones(text):
    from scalestat.backends.tensorflow.arrays import TENSORS

    node, values = parse_expression(text, "link"), {"eta": np.linspace(-4, 4, 9)}
    found = TENSORS.derivatives(node, "eta", values, 3)
    np.testing.assert_allclose(found, HOST.derivatives(node, "eta", values, 3), atol=1e-13)


@pytest.fixture(scope="module")
def panel():
    """Sorted by the outcome, which is the worst order for mini-batches."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(1800) // 3, "year": np.arange(1800) % 3, "x": rng.normal(50, 9, 1800)})
    data["g"], data["firm"] = rng.choice(list("abbc"), 1800), rng.integers(0, 530, 1800)
    index = (data.x - 50) / 9 + 0.5 * (data.g == "a")
    data["y"], data["cost"] = rng.binomial(1, special.expit(index)), index + rng.normal(size=1800)
    return data.sort_values("y")


@pytest.mark.parametrize(
    ("formula", "model"),
    [
        ("y ~ x + g", {"link": {"inverse": "1 - exp(-exp(eta))"}, "effects": False}),
        ("y ~ x | id + year", {"bias_correction": "analytical", "cluster": "id"}),
        ("y ~ x + g | id", {"type": "conditional", "effects": False}),
        ("cost ~ x | id + firm", {"family": "gaussian", "effects": False}),
    ],
)
def test_models_match_the_local_backend(panel, formula, model):
    found, wanted = fit(panel, formula, ON_TWO | {"block_rows": 2000}, **model), fit(panel, formula, **model)
    np.testing.assert_allclose([estimates(found), errors(found)], [estimates(wanted), errors(wanted)], rtol=1e-7)
    for one, other in zip(found.effects, wanted.effects, strict=True):
        assert one.value.estimate == pytest.approx(other.value.estimate, rel=1e-7)
        assert one.value.std_error == pytest.approx(other.value.std_error, rel=1e-7)


def test_adam_is_polished_to_newtons_answer(panel, caplog):
    with caplog.at_level(logging.INFO, "scalestat"):
        found = fit(panel, "y ~ x + g", ON_TWO, effects=False, solver={"method": "adam", "epochs": 2})
    assert found.converged and "Epoch 2: loss" in caplog.text
    np.testing.assert_allclose(estimates(found), estimates(fit(panel, "y ~ x + g")), rtol=1e-7)


@pytest.mark.parametrize(("method", "rate"), [("sgd", 0.4), ("adam", 0.01), ("rmsprop", 0.01), ("adagrad", 0.3)])
def test_mini_batches_come_near_the_optimum_on_sorted_data(panel, method, rate):
    from scalestat.backends.tensorflow import mini_batch as minibatch

    solver = {"method": method, "learning_rate": rate, "epochs": 25, "batch_size": 100, "polish": False}
    with pytest.MonkeyPatch.context() as patch:
        train, seen = minibatch.train, []

        def stop(*given):
            seen.extend([given[3].objective.basis, train(*given)])
            if method == "sgd":
                assert train(*given)[0].tolist() == seen[1][0].tolist()
            raise EstimationError("enough")  # the rest would only be compiled again

        patch.setattr(minibatch, "train", stop)
        with pytest.raises(EstimationError, match="enough"):
            fit(panel, "y ~ x + g", ON_TWO | {"block_rows": 200}, solver=solver)
    (basis, (x, history)), wanted = seen, fit(panel, "y ~ x + g")
    assert len(history) == 25 and history[-1] < history[0]
    assert (np.abs(basis.to_user(x) - estimates(wanted, basis.names)) < 2 * errors(wanted, basis.names)).all()


def test_the_command_is_quiet_and_says_where_it_ran(panel, tmp_path):
    panel.to_csv(tmp_path / "panel.csv", index=False)
    model = {"formula": "y ~ x", "effects": False, "solver": {"method": "sgd", "epochs": 1, "polish": False}}
    (tmp_path / "spec.yaml").write_text(json.dumps({"data": {"path": "panel.csv"}, "model": model, "report": False}))
    command = [sys.executable, "-m", "scalestat", "run", tmp_path / "spec.yaml", "--quiet"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    manifest = json.loads((tmp_path / "out/spec/manifest.json").read_text())
    assert manifest["backend"] == "tensorflow" and not manifest["models"]["model"]["converged"]
    assert manifest["models"]["model"]["distance_from_optimum"] > 1
    on_cpu = manifest["backend_details"]["devices"] == ["CPU:0"]
    assert ("found no GPU" in (tmp_path / "out/spec/summary.txt").read_text()) == on_cpu
