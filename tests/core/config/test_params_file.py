import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stillroom import StillroomError
from stillroom.core.config.params_file import load_settings
from stillroom.core.config.text import parse_yaml
from stillroom.core.files import dump_yaml
from stillroom.flows.project import Project

CLEAN = "# é\ntrain:\n  lr: 1e-5\n  epochs: 3\ndata:\n  classes: [no, yes]\n"
PLAIN_DATA = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(st.characters(categories="LNPS")),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("abc:# -", max_size=4), inner, max_size=3),
    max_leaves=8,
)


def loaded(folder, content, *overrides):
    (folder / "params.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_settings(folder / "params.yaml", overrides)[0]


def test_yaml_is_read_as_dvc_reads_it(tmp_path):
    settings = loaded(tmp_path, CLEAN)
    assert (settings.train.lr, settings.data.classes) == (1e-5, ["no", "yes"])


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        "---\n" + CLEAN.replace("\n", "  \n\n") + "runtime:\n...\n",
    ],
)
def test_however_it_was_saved(saved, tmp_path):
    assert loaded(tmp_path, saved) == loaded(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("seed: 1\ntrain: {}\nseed: 2\n", r'line 3: the key "seed" is repeated'),
        ("train:\n\tlr: 1\n", "line 2.*spaces, not tabs"),
        ("# é\n".encode("cp1252"), "line 1.*UTF-8"),
        ("- a\n", "holds a list"),
        ("train: {lr: -1, epochs: many}", r"(?s)train.epochs.*train.lr"),
        ("train: {lr: .nan}", "train.lr"),
        ("version: 2", "version"),
        ("a: &a [*a, *a]", "limit"),
        ("#" * (2 << 20), "limit"),
        ("seed: !!python/object/apply:os.getpid []", "not valid YAML"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_explained(content, message, tmp_path):
    with pytest.raises(StillroomError, match=message):
        loaded(tmp_path, content)


@pytest.mark.parametrize(
    ("override", "nearest"),
    [
        ("train.epohcs=1", "epochs"),
        ("train.optimizer=adamv", "adam"),
        ("recipe=hintn", "hinton"),
        ("recipe.sources.hinton.temprature=2", "temperature"),
        ("recipe={sources: {crdd: 1}}", "crd"),
        ("recipe={base: modreduce, aggregator: pcll}", "pcl"),
        ("student.model=resnet2O", "resnet20"),
        ("search.strategy=kdzero", "kd-zero"),
        ("data.source=mnist5", "mnist5k"),
        ("data.augment=[flipp]", "flip"),
        ("teacher.train.lrr=1", "lr"),
    ],
)
def test_a_misspelling_is_met_with_the_nearest_name(override, nearest, here):
    with pytest.raises(StillroomError, match=f'Did you mean "{nearest}'):
        Project.open(None, [override])


def test_paths_start_at_the_file_and_overrides_win(here):
    (here / "project/photos").mkdir(parents=True)
    settings = loaded(here / "project", "data: {source: photos}\ntrain: {epochs: 3}", "train.epochs=5", "teacher=null")
    assert (settings.data.source, settings.train.epochs, settings.teachers) == (str(here / "project/photos"), 5, [])


@given(PLAIN_DATA)
def test_yaml_round_trip(value):
    assert parse_yaml(dump_yaml(value), "test") == value


@given(st.text("ab:-[]{}&*!|>'\"%@`#,?\n\t 01.", max_size=30))
def test_any_text_is_parsed_or_explained(text):
    try:
        value = parse_yaml(text, "place")
    except StillroomError as error:
        value = str(error)
        assert value.startswith("place")
    else:
        assert repr(parse_yaml("# comment\n" + text, "place")) == repr(value)
