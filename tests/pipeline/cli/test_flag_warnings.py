import json

import click
import pytest
from click.testing import CliRunner

from operators.settings import CacheSettings, ModelSettings
from pipeline.cli.flag_warnings import given, warn_unused
from pipeline.cli.main import COMMANDS, hrs
from pipeline.cli.options import with_settings
from pipeline.common.settings import all_groups, describe
from pipeline.job.settings import LogSettings
from pipeline.kafka.settings import KafkaSettings


def said(body, *arguments, env=None, **groups):
    """Return the standard error of a command with this body."""

    @click.command()
    @click.option("--plot")
    @with_settings(kafka=KafkaSettings, model=ModelSettings, **groups)
    def command(model, **_):
        body(model)

    result = CliRunner().invoke(command, list(map(str, arguments)), env=env, catch_exceptions=False)
    return result.stderr


def test_only_flags_are_warned_of_unless_all_places_are_asked_for(tmp_path):
    (file := tmp_path / "hrs.toml").write_text("broker_timeout = 3")
    flags, env = ("--topic-prefix", "hrs", "--plot", "p", "--config", file), {"HRS_BROKERS": "b"}
    quiet = said(lambda _: warn_unused("here", KafkaSettings, "plot"), *flags, env=env)
    assert quiet == "warning: --topic-prefix and --plot have no effect here\n"
    loud = said(
        lambda _: warn_unused("here", KafkaSettings, but=("topic_prefix",), anywhere=True),
        *flags,
        env=env,
    )
    assert loud == f"warning: HRS_BROKERS and broker_timeout in {file} have no effect here\n"
    assert said(lambda _: click.echo(given("brokers"), err=True)) == "\n"


def test_a_flag_of_the_other_preset_is_named_as_it_was_typed():
    flags = "--no-trends", "--delta0", 1, "--capacity", 1, "--prefetch-budget", 1
    assert "warning: --delta0 has no" in said(id, *flags, cache=CacheSettings)
    paper = said(id, *flags, "--model", "paper", cache=CacheSettings)
    assert "--no-trends and --prefetch-budget have no effect with --model paper" in paper


def test_a_setting_needs_only_settings_and_choices_that_exist():
    params = [p for name in COMMANDS for p in hrs.get_command(None, name).params]
    offered = {(p.name, choice) for p in params for choice in getattr(p.type, "choices", [None])}
    needed = {
        (name, choice)
        for group in all_groups()
        for setting in describe(group)
        for name, want in setting.needs.items()
        for choice in (want if isinstance(want, tuple) else [None])
    }
    assert ("store", "purge") in needed
    assert needed <= offered


def test_a_flag_for_a_term_that_is_off_is_named():
    flags = "--capacity", 1, "--prefetch-hours", 1, "--silence-hours", 1
    off = said(id, *flags, "--no-negative-events", cache=CacheSettings)
    assert [line.split()[1] for line in off.splitlines()] == ["--silence-hours", "--prefetch-hours"]
    env = {"HRS_PREFETCH_BUDGET": "0.1"}
    assert said(id, *flags, env=env, cache=CacheSettings) == ""


@pytest.mark.parametrize(
    ("name", "ending"),
    [
        ("HRS_CAPACTY", "did you mean HRS_CAPACITY?"),
        ("hrs_capacity", "did you mean HRS_CAPACITY?"),
        ("HRS_CONFG", "did you mean HRS_CONFIG?"),
        ("HRS_METRICS_PORT", "did you mean HRS_METRICS_ADDRESS?"),
        ("HRS_PLOT", "--plot can only be given as a flag"),
        ("HRS_QQQQ", "there is no such setting"),
    ],
)
def test_a_mistyped_variable_is_named_but_not_its_value(name, ending):
    (line,) = said(id, env={name: "secret"}).splitlines()
    assert line.startswith(f"warning: {name} is ignored")
    assert line.endswith(ending)
    assert "secret" not in line


def test_other_commands_variables_and_those_of_kubernetes_are_no_mistakes(tmp_path):
    (tmp_path / "hrs.toml").touch()
    env = {"HRS_CONFIG": str(tmp_path / "hrs.toml"), "HRS_TEST_BROKERS": "b", "HRS_ORIGIN": "o"}
    env |= {"HRS_JOB_SERVICE_HOST": "h", "HRS_PORT": "tcp://h:1", "HRS_PORT_9100_TCP_ADDR": "h"}
    assert said(id, env=env) == ""


def test_warnings_take_the_form_of_the_log_and_none_is_dropped():
    env = {f"HRS_WRONG_{n}": "1" for n in range(8)}
    lines = said(id, "--log-format", "json", env=env, logs=LogSettings).splitlines()
    assert [json.loads(line)["level"] for line in lines] == ["warning"] * 8


def test_a_mistyped_variable_is_told_before_the_setting_is_missed():
    result = CliRunner().invoke(hrs, ["tune", "trace.csv"], env={"HRS_CAPACTY": "5"})
    warning, error = result.stderr.splitlines()
    assert ("HRS_CAPACTY" in warning, "--capacity is required" in error) == (True, True)


def test_a_key_that_is_only_a_flag_says_so(tmp_path):
    (tmp_path / "hrs.toml").write_text('plot = "a.png"')
    result = CliRunner().invoke(hrs, ["explain", "v", "--config", str(tmp_path / "hrs.toml")])
    assert "no setting 'plot'; --plot can only be given as a flag" in result.stderr
