import subprocess
import sys
from importlib.metadata import entry_points

import click
import pytest
from click.testing import CliRunner

from dropvote.cli import COMMANDS, cli
from dropvote.endpoints import Endpoint, HostPort
from dropvote.errors import UserError
from dropvote.kafka.settings import kafka_options


def options_of(command):
    yield from (param for param in command.params if isinstance(param, click.Option))
    for subcommand in getattr(command, "commands", {}).values():
        yield from options_of(subcommand)


def test_the_help_lists_exactly_the_commands_that_are_installed():
    assert set(COMMANDS) == entry_points(group="dropvote.commands").names


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_also_a_variable(name):
    options = list(options_of(cli.get_command(click.Context(cli), name)))
    assert options
    for option in options:
        flag = max(option.opts, key=len)
        assert option.envvar == "DROPVOTE_" + flag[2:].upper().replace("-", "_")


@pytest.mark.parametrize("name", COMMANDS)
def test_no_option_takes_nan(name):
    for option in options_of(cli.get_command(click.Context(cli), name)):
        if isinstance(option.type, click.types.FloatParamType):
            with pytest.raises(click.BadParameter):
                option.type.convert("nan", option, None)


def python(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


def test_the_agent_imports_nothing_heavy():
    done = python(
        "import sys; from dropvote.cli import cli; cli.get_command(None, 'agent');"
        "print({'faust', 'scipy', 'numpy', 'redis', 'rich'} & set(sys.modules))"
    )
    assert done.stdout == "set()\n"


@pytest.mark.parametrize("arguments", [["--help"], ["plan"]])
def test_output_to_a_full_disk_ends_with_one_line(arguments):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "dropvote", *arguments]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert done.stderr.endswith("No space left on device. It is incomplete.\n")


def test_a_missing_extra_is_named():
    done = python(
        "import sys; sys.modules['numpy'] = None; from dropvote.cli import cli; cli(['simulate'])"
    )
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1
    assert 'pip install ".[analysis]"' in done.stderr


@pytest.mark.parametrize(
    ("text", "endpoint"),
    [("k1:9092", ("k1", 9092)), ("[::1]:80", ("::1", 80)), ("9470", ("127.0.0.1", 9470))],
)
def test_an_endpoint_is_read_and_defaults_to_loopback(text, endpoint):
    assert HostPort().convert(text, None, None) == Endpoint(*endpoint)


@pytest.mark.parametrize("text", ["kafka", "kafka:", "kafka:70000", "kafka://k1:9092", "fd00::1"])
def test_a_bad_endpoint_is_refused_with_an_example(text):
    with pytest.raises(click.BadParameter, match="such as"):
        HostPort().convert(text, None, None)


@click.command()
@kafka_options()
def show(kafka):
    click.echo(repr(kafka))
    return kafka


LOGIN = ["--broker", "k:1", "--sasl-mechanism", "plain", "--sasl-username", "me"]


def test_the_password_comes_from_a_file_and_is_never_shown(tmp_path):
    (tmp_path / "secret").write_bytes(b"\xef\xbb\xbfopen sesame\r\n")
    arguments = [*LOGIN, "--tls", "--sasl-password-file", str(tmp_path / "secret")]
    result = CliRunner().invoke(show, arguments, standalone_mode=False)
    config = result.return_value.client_config()
    assert (config["sasl.password"], config["security.protocol"]) == ("open sesame", "SASL_SSL")
    assert config["sasl.mechanism"] == "PLAIN"
    assert "sesame" not in result.output


def test_a_login_with_no_password_says_where_to_put_it():
    result = CliRunner().invoke(show, LOGIN, env={"DROPVOTE_SASL_PASSWORD": None})
    assert isinstance(result.exception, UserError)
    assert "DROPVOTE_SASL_PASSWORD" in str(result.exception)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--sasl-mechanism oauthbearer", "needs --sasl-token-url"),
        ("--sasl-token-url https://127.0.0.1/token", "need --sasl-mechanism OAUTHBEARER"),
        ("--sasl-token-url file:///token", "such as https://"),
        ("--sasl-token-url https://me:sesame@127.0.0.1/token", "no user or password"),
        ("--sasl-extension cluster", "is not NAME=VALUE"),
    ],
)
def test_a_login_with_a_token_names_the_option_that_is_wrong(options, cause):
    environment = {"DROPVOTE_SASL_PASSWORD": "sesame"}
    result = CliRunner().invoke(show, LOGIN + options.split(), env=environment)
    said = result.output + str(result.exception)
    assert cause in said and "sesame" not in said
