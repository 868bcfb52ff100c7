import pytest

from operators.settings import CacheSettings, ModelSettings, parse_capacity
from pipeline.common.settings import load, split_paths
from pipeline.errors import HrsError
from pipeline.kafka.settings import KafkaSettings


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "hrs.toml").write_text(text, encoding)
        return tmp_path / "hrs.toml"

    return write


def test_a_flag_beats_the_environment_which_beats_the_file(config, monkeypatch):
    file = config("delta0 = 1\ndelta1 = 1\nhorizon = 1\ntime-scales = [1, 2.5]")
    monkeypatch.setenv("HRS_DELTA0", "2")
    monkeypatch.setenv("HRS_DELTA1", "2")
    model = load(ModelSettings, {"delta0": ".3"}, file)
    assert (model.delta0, model.delta1, model.horizon, model.time_scales) == (0.3, 2, 1, (1, 2.5))


def test_tables_merge_and_dotted_keys_stay_whole(config, monkeypatch):
    monkeypatch.setenv("HRS_KAFKA", "sasl.password=a=b")
    file = config('[kafka]\nsasl.username = "u"\n"linger.ms" = 5')
    assert load(KafkaSettings, {"kafka": ("linger.ms=9",)}, file).kafka == {
        "sasl.username": "u",
        "sasl.password": "a=b",
        "linger.ms": "9",
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_windows_saves_it(config, encoding):
    file = config('capacity = 200\r\n[edge_capacity]\r\n"São Paulo" = "2TB"\r\n', encoding)
    cache = load(CacheSettings, {}, file)
    assert [cache.capacity_of("x"), cache.capacity_of("São Paulo")] == [(200, False), (2e12, True)]


def test_a_legacy_code_page_is_refused_with_its_line(config):
    with pytest.raises(HrsError, match="line 2, is not UTF-8"):
        load(CacheSettings, {}, config("capacity = 5\n# São Paulo", "cp1252"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("capacty = 5", "no setting 'capacty'; did you mean capacity"),
        ("capacity = ", "not valid TOML.*line 1|not valid TOML.*end of document"),
        ('capacity = "5 apples"', "--capacity: '5 apples' is neither"),
        ("capacity = 5\ndelay = -1", "delay in .*hrs.toml is -1"),
        ("capacity = 5\ndelay = nan", "delay in .*hrs.toml is nan"),
        ("capacity = 5\ndefault_size = 0", "--default-size"),
        ("", "--capacity is required"),
    ],
)
def test_errors_name_the_cause_and_the_place(config, text, message):
    with pytest.raises(HrsError, match=message):
        load(CacheSettings, {}, config(text))


@pytest.mark.parametrize(
    ("text", "amount"),
    [
        ("500GB", 500 * 10**9),
        ("1.5 KiB", 1536),
        ("7b", 7),
        ("120m", 120 << 20),
        ("5G", 5 << 30),
        ("2tb", 2 * 10**12),
    ],
)
def test_sizes(text, amount):
    assert parse_capacity(text) == (amount, True)


@pytest.mark.parametrize("text", ["0", "-5", "1.5", "10k", "", "1e3", "9999PB"])
def test_what_is_no_capacity(text):
    with pytest.raises(ValueError, match="neither"):
        parse_capacity(text)


def test_a_list_of_traces_is_not_split_within_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "May 1,2,3.log").touch()
    assert list(map(str, split_paths("a,May 1,2,3.log,b,"))) == ["a", "May 1,2,3.log", "b"]


@pytest.mark.parametrize(
    "text", ["capacity = " + "[" * 3000 + "]" * 3000, "kafka" + ".a" * 1500 + " = 1"], ids=len
)
def test_deep_nesting_is_refused(config, text):
    with pytest.raises(HrsError, match=r"hrs\.toml.* nests lists or tables more than 32 deep"):
        load(KafkaSettings, {}, config(text))
