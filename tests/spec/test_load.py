import json
import logging
from pathlib import Path

import numpy as np
import pytest
import yaml
from fuzzing import accepted, accepting
from hypothesis import example, given, settings
from hypothesis import strategies as st

from scalestat import DataError, SpecError
from scalestat.progress import log
from scalestat.spec.load import load_spec
from scalestat.spec.reference import json_schema
from tools.spec_page import manual

ROOT = Path(__file__).parents[2]
SPEC = 'data:\n  path: loans.csv\n  where: city != "Zürich"\nmodel:\n  formula: deny ~ pirat\n'


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        path = tmp_path / "loans.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_spec(path, **options)

    return load


def test_scalars_stay_text_until_the_schema_types_them(load):
    spec = load(
        "data: {path: 007, csv: {na: [null, NO, 1e3, ~]}}\nthreads: 010\nreport: no\n"
        "model: {formula: y ~ x, event: yes, reference: {2020: 1.10}, confidence: 9e-1, cluster: null, effects: off}"
    ).spec
    model = spec.models["model"]
    assert (spec.data.path, spec.data.csv.na) == (["007"], ["null", "NO", "1e3", "~"])
    assert (spec.threads, spec.report) == (10, False)
    assert (model.event, model.reference, model.confidence) == ("yes", {"2020": "1.10"}, 0.9)
    assert (model.cluster, model.effects) == ([], False)


@pytest.mark.parametrize(
    ("tail", "said"),
    [
        ("  lnik: probit", "line 6: unknown key 'lnik' in `model`. Did you mean 'link'?"),
        ("link: probit", "line 6: unknown key 'link'. It belongs under `model`"),
        ("  solver:\n    metod: bfgs", "line 7: unknown key 'metod' in `model.solver`. Did you mean 'method'?"),
        ("  formula: y ~ z", "line 6: the key 'formula' is repeated; it is on line 5 too"),
        ("  link: probt", "not 'probt'. Did you mean 'probit'?"),
        ("  link: {power: half}", "line 6: `model.link.power` must be a number, not 'half'."),
        ("  dispersion: -1", "`model.dispersion` must be 'pearson' or greater than 0, not '-1'."),
        ("  weights: {column: w}", "line 6: `model.weights` needs the key `kind`."),
        ("  weights: w", "must be a mapping with keys such as `column`, `kind`"),
        ("  effects: {change: {a: {from: 1}}}", "`model.effects.change.a` needs the key `to`."),
        ("  effects: {kinds: [average, mean]}", "`model.effects.kinds[1]` must be 'short_panel', 'average'"),
        ("  se: cluster", "line 4: `model`: `se: cluster` needs"),
        ("  loss: mu +\n  link: log", "line 6: `model.loss`: In the loss"),
        ("precision: float16", "line 6: `precision`: float16 keeps 3 digits"),
        ("\tlink: probit", "Use spaces, not tabs."),
        ('output: "C:\\data\\out"', "single quotes"),
        ('output: "my\\new"', "control character"),
        ("output: C:\\out", "a path on Windows"),
        ("output: hdfs://cluster/out", "not a URL"),
        ("output: ${SCALESTAT_UNSET}", "line 6: the environment variable SCALESTAT_UNSET is not set"),
        ("output: !!python/name:os.system", "tags are not supported"),
        ("---\ndata: {}", "a second YAML document"),
    ],
)
def test_a_mistake_is_one_sentence_with_its_line(load, tail, said):
    with pytest.raises(SpecError) as caught:
        load(SPEC + tail)
    assert said in str(caught.value).splitlines()[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_specs_saved_on_windows(load, encoding):
    job = load(SPEC.replace("\n", " \t\r\n").encode(encoding))
    assert job.spec == load(SPEC).spec
    assert bool(job.notes) == (encoding == "cp1252")


def test_a_spec_copied_from_a_web_page(load):
    assert load(SPEC.replace("  ", "\xa0\xa0").replace(": ", ":\xa0")).spec == load(SPEC).spec


def test_paths(load, tmp_path, monkeypatch):
    (tmp_path / "cwd").mkdir()
    monkeypatch.chdir(tmp_path / "cwd")
    assert load(SPEC).output == tmp_path / "out" / "loans"
    job = load(SPEC.replace("loans.csv", "raw\\new.csv") + "output: out\\a")
    assert (Path(job.spec.data.path[0]), job.output) == (Path("raw/new.csv"), tmp_path / "out" / "a")
    assert load(SPEC + "output: a", output="b").output == tmp_path / "cwd" / "b"
    assert load(SPEC, data="c.csv").spec.data.path == [str(tmp_path / "cwd" / "c.csv")]


def test_environment_variables(load, monkeypatch):
    monkeypatch.setenv("RAW", "a: {b}, ${c}")
    monkeypatch.setenv("EMPTY", "")
    job = load("data: {path: ${RAW}/x.csv}\nthreads: ${EMPTY:-3}\nmodel: {formula: y ~ x, event: $${RAW}}")
    assert (job.spec.data.path, job.spec.threads) == (["a: {b}, ${c}/x.csv"], 3)
    assert job.spec.models["model"].event == "${RAW}"
    assert load_spec(job.recorded).recorded == job.recorded


def test_settings(load):
    text = "data: {path: a.csv, where: x > 1}\nmodels:\n  a: &a {formula: y ~ x, link: probit}\n  v1.2: *a\n"
    changes = [
        *("model.cluster=[firm, year]", "models.v1.2.link=cloglog", "data.where=null", "models.a.event=yes"),
        *("spark.conf.spark.executor.memory=8g", "models.a.reference.Sepal.Width=007", "models.c.formula=y ~ a: b"),
    ]
    spec = load(text, settings=changes).spec
    assert [(m.link, m.cluster) for m in spec.models.values()] == [
        ("probit", ["firm", "year"]),
        ("cloglog", ["firm", "year"]),
        ("logit", []),
    ]
    assert (spec.data.where, spec.spark.conf) == (None, {"spark.executor.memory": "8g"})
    assert (spec.models["a"].event, spec.models["a"].reference) == ("yes", {"Sepal.Width": "007"})
    assert load(SPEC, settings=["models.model.link=probit"]).spec.models["model"].link == "probit"
    with pytest.raises(SpecError, match="--set model.lnik: unknown key 'lnik'"):
        load(SPEC, settings=["model.lnik=probit"])
    with pytest.raises(SpecError, match="key.path=value"):
        load(SPEC, settings=["threads"])


def test_merged_keys_give_way_to_a_model_s_own(load):
    text = "data: {path: a}\nmodels:\n  a: &a {formula: y ~ x, link: probit, se: opg}\n  b: {link: logit, <<: *a}\n"
    second = load(text).spec.models["b"]
    assert (second.link, second.se) == ("logit", "opg")


def test_a_mapping_is_left_as_it_was_and_may_hold_a_frame():
    frame, model = object(), {"formula": "y ~ x", "event": 1, "solver": {"start": np.zeros(2)}}
    spec = {"data": frame, "model": model, "threads": np.int64(2), "output": Path("a")}
    job = load_spec(spec, settings=["model.link=probit"])
    assert (job.frame, job.spec.threads, job.spec.models["model"].solver.start) == (frame, 2, [0, 0])
    assert spec["data"] is frame and "link" not in model
    job = load_spec({"data": {"path": "a.csv", "csv": {"skip": 1}, "where": "x > 0"}, "model": model}, data=frame)
    assert (job.spec.data.path, job.spec.data.csv.skip, job.spec.data.where) == (None, None, "x > 0")


@pytest.mark.parametrize(
    "text",
    [
        "# " + "x" * 1_000_000,
        "a: " + "[" * 5000,
        "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
    ],
    ids=["size", "nesting", "aliases"],
)
def test_limits(load, text):
    with pytest.raises(SpecError, match="limit"):
        load(text)


@pytest.mark.parametrize("path", sorted((ROOT / "specs").glob("*.yaml")), ids=lambda path: path.stem)
def test_the_recorded_spec_loads_to_itself_from_any_folder(path, load):
    recorded = json.loads(json.dumps(load_spec(path).recorded))
    assert load(yaml.safe_dump(recorded, sort_keys=False)).recorded == recorded == load_spec(recorded).recorded


SECRET_SPECS = [
    {"data": {"query": "select 1", "connection": "postgresql://ann:hunter2@db/loans"}},
    {"data": {"query": "select 1", "connection": "postgresql://ann:a@/ hunter2@db/loans"}},
    {"data": {"query": "select 1", "connection": "postgresql://db/loans?password=hunter2&sslmode=require"}},
    {"data": {"query": "select 1", "connection": "host=db password=hunter2"}},
    {"data": {"path": ["a.csv", "s3://KEY:hunter2@bucket/a.csv"]}},
    {"data": {"path": "https://host/a.csv?sig=hunter2"}},
    {"data": {"path": "a"}, "spark": {"conf": {"spark.hadoop.fs.s3a.secret.key": "hunter2"}}},
    {"data": {"path": "a"}, "spark": {"conf": {"spark.driver.extraJavaOptions": "-Ddb.password=hunter2 -Xss4m"}}},
]


@pytest.mark.parametrize("spec", SECRET_SPECS)
def test_secrets_stay_out_of_the_record_the_log_and_errors(spec, caplog):
    job = load_spec({**spec, "model": {"formula": "y ~ x"}})
    assert "hunter2" in job.spec.model_dump_json() and "hunter2" not in json.dumps(job.recorded)
    (secret,) = {word for word in ("a@/ hunter2", "hunter2") if word in json.dumps(spec)} - {"hunter2"} or {"hunter2"}
    with caplog.at_level(logging.INFO), pytest.raises(DataError) as caught, job.secrets.guard():
        log.info("trying %s", spec)
        raise DataError(f"the server refused {secret}")
    assert str(caught.value) == "the server refused ***"
    assert "trying" in caplog.text and "hunter2" not in caplog.text
    with pytest.raises(SpecError, match="was masked"):
        load_spec(job.recorded)


@pytest.mark.parametrize("spec", SECRET_SPECS[:1] + SECRET_SPECS[3:])
def test_a_secret_from_the_environment_is_recorded_as_its_variable(spec, monkeypatch):
    monkeypatch.setenv("PHRASE", "hunter2")
    text = json.dumps(spec).replace("hunter2", "${PHRASE:-fallback}").replace("KEY:", "${PHRASE}:")
    job = load_spec({**json.loads(text), "model": {"formula": "y ~ x"}})
    assert "hunter2" not in json.dumps(job.recorded) and "fallback" not in json.dumps(job.recorded)
    again = load_spec(job.recorded).spec
    assert (again.data.connection, again.spark) == (job.spec.data.connection, job.spec.spark)
    assert again.data.path is None or again.data.path[-1].endswith(job.spec.data.path[-1])


@pytest.mark.parametrize(
    "data",
    ["{connection: [hunter2]}", "{connection: postgresql://a:b,hunter2@c}", "postgresql://a:hunter2@c", "{a: hunter2"],
)
def test_a_wrong_spec_does_not_quote_its_secret(load, data):
    with pytest.raises(SpecError) as caught:
        load(f"model: {{formula: y ~ x}}\ndata: {data}")
    assert "hunter2" not in str(caught.value)


def keys_of(node):
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    own = list(node.get("properties", ())) if isinstance(node, dict) else []
    return own + [key for child in children for key in keys_of(child)]


KEYS = sorted(set(keys_of(json_schema())))
WORDS = st.sampled_from(["1", "-1", "0.5", "nan", "true", "null", "", "x", "sd", "logit", "adam", "${", "y ~ x | g"])
VALUES = st.recursive(
    WORDS | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=2),
    max_leaves=5,
)
YAML_PIECES = [*"\n\t:,-?[]{}'\"\\#|>%!`@\0é", "\n  ", ": ", "&a ", "*a", "<<: ", "---", "${A", "\\U", "model", "data"]
FORMULA_PIECES = [*"yx~+-*/:^|().,01`'\"[]= ", "I(", "C(", "set(", "log(", "date(", "in", "not", "1e999", "y ~ "]
SEEDED = settings(max_examples=250, derandomize=True, database=None, deadline=None)


def loads_or_refuses(spec, **options):
    try:
        job = load_spec(spec, **options)
    except SpecError as problem:
        assert str(problem)
    else:
        accepted()
        assert load_spec(json.loads(json.dumps(job.recorded, allow_nan=False))).recorded == job.recorded


@accepting(10)
@SEEDED
@given(st.lists(st.sampled_from(YAML_PIECES), max_size=8).map("".join) | st.text(), st.integers(0, len(SPEC)))
def test_any_text_gives_a_spec_or_a_spec_error(tmp_path_factory, insert, at):
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_bytes((SPEC[:at] + insert + SPEC[at:]).encode())
    loads_or_refuses(path)


@accepting(2)
@SEEDED
@given(
    st.sampled_from(["", "data.", "data.csv.", "model.", "model.effects.", "model.solver.", "models.", "spark.conf."]),
    st.sampled_from(KEYS),
    VALUES,
)
@example("model.", "link", "probit")
@example("", "threads", 2)
def test_any_value_at_any_key_gives_a_spec_or_a_spec_error(section, key, value):
    loads_or_refuses(yaml.safe_load(SPEC), settings=[f"{section}{key}={json.dumps(value)}"])


@accepting(8)
@SEEDED
@given(st.lists(st.sampled_from(FORMULA_PIECES), max_size=10).map("".join) | st.text())
def test_any_formula_or_filter_gives_a_spec_or_a_spec_error(text):
    loads_or_refuses({"data": {"path": "a"}, "model": {"formula": "y ~ " + text}})
    loads_or_refuses({"data": {"path": "a", "where": text}, "model": {"formula": "y ~ x"}})


def test_the_reference_page_is_current():
    advice = "run: python -m tools.spec_page > docs/spec.md"
    assert (ROOT / "docs" / "spec.md").read_text(encoding="utf-8") == manual(), advice


@pytest.mark.parametrize("path", sorted((ROOT / "specs").glob("*.yaml")), ids=lambda path: path.stem)
def test_an_editor_accepts_the_examples_and_flags_a_typo(path):
    jsonschema = pytest.importorskip("jsonschema")
    validator, spec = jsonschema.Draft202012Validator(json_schema()), yaml.safe_load(path.read_text(encoding="utf-8"))
    validator.validate(spec)
    assert not validator.is_valid({**spec, "ouptut": "a"})
