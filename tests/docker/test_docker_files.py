"""What can be checked of docker/ with no Docker engine."""

import inspect
import json
import re
import shlex
import subprocess
import sys

import pytest
import yaml

from pipeline.cli.main import hrs
from pipeline.common.settings import all_groups, load, variable_of
from pipeline.job.monitoring.metrics import metric_names
from tests.docker.run_images import DOCKER, ROOT, read_compose
from tests.support.driven import keys_in
from tests.support.jobs import HRS
from tests.support.kafka_server import free_port
from tests.support.nginx import NGINX, open_folder, request, running_nginx

DOCKERFILE = (DOCKER / "Dockerfile").read_text()
COMPOSE = read_compose()
SERVICES = COMPOSE["services"]


def hrs_calls(service):
    """The arguments of each `hrs` in a service's command."""
    command = service.get("command", "")
    script = command if isinstance(command, str) else command[-1]
    return [shlex.split(call) for call in re.findall(r"(?:^|\s)hrs ([^&>]+)", script)]


def read_yaml(name):
    return yaml.safe_load((DOCKER / name).read_text())


@pytest.mark.parametrize("name", ["job", "nginx", "agent"])
def test_each_command_takes_its_flags_and_has_all_its_settings(name, monkeypatch):
    environment = SERVICES[name]["environment"]
    known = {variable_of(field) for group in all_groups() for field in group.__struct_fields__}
    assert environment.keys() <= known
    for variable, value in environment.items():
        monkeypatch.setenv(variable, value)
    assert hrs_calls(SERVICES[name])
    for subcommand, *arguments in hrs_calls(SERVICES[name]):
        command = hrs.get_command(None, subcommand)
        flags = command.make_context(subcommand, arguments).params
        for group in inspect.getclosurevars(command.callback).nonlocals["groups"].values():
            load(group, {flag: value for flag, value in flags.items() if value != ()})


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports and all(port.startswith("127.0.0.1:") for port in ports)


def test_every_server_has_a_health_check_and_monitoring_is_optional():
    assert {name for name, s in SERVICES.items() if "healthcheck" not in s} == {"viewers"}
    for service in SERVICES.values():
        assert all("healthcheck" in SERVICES[name] for name in service.get("depends_on", ()))
    assert SERVICES["prometheus"]["profiles"] == SERVICES["grafana"]["profiles"] == ["monitoring"]


def test_every_volume_and_copied_file_exists():
    for service in SERVICES.values():
        for source in (volume.split(":")[0] for volume in service.get("volumes", [])):
            assert source in COMPOSE["volumes"] or (DOCKER / source).is_file()
    allowed = (ROOT / ".dockerignore").read_text().split()
    for source in " ".join(re.findall(r"^COPY (\w.*) \S+$", DOCKERFILE, re.MULTILINE)).split():
        assert (ROOT / source).exists() and f"!{source}" in allowed


def test_every_image_that_is_built_runs_as_a_plain_user():
    stages = dict(re.findall(r"^FROM \S+ AS (\w+)(.*?)(?=^FROM|\Z)", DOCKERFILE, re.M | re.S))
    for target in {s["build"]["target"] for s in SERVICES.values() if "build" in s}:
        assert re.findall(r"^USER (\S+)", stages[target], re.MULTILINE) == ["10001"]


def test_the_dashboard_names_only_metrics_that_prometheus_gets_from_the_job():
    scrape, _ = read_yaml("prometheus.yaml")["scrape_configs"]
    [target] = scrape["static_configs"][0]["targets"]
    host, port = target.split(":")
    assert f"--metrics-address 0.0.0.0:{port}" in SERVICES[host]["command"]
    assert f":{port}/health" in SERVICES[host]["healthcheck"]["test"][-1]

    [source] = read_yaml("grafana/datasource.yaml")["datasources"]
    [provider] = read_yaml("grafana/provider.yaml")["providers"]
    assert f"dashboard.json:{provider['options']['path']}/" in str(SERVICES["grafana"]["volumes"])
    dashboard = json.loads((DOCKER / "grafana/dashboard.json").read_text())
    variable, edges = dashboard["templating"]["list"]
    assert (variable["type"], variable["query"]) == ("datasource", source["type"])
    for panel in dashboard["panels"]:
        assert panel["datasource"]["uid"] == edges["datasource"]["uid"] == "${datasource}"
        for query in panel["targets"]:
            named = set(re.findall(r"\b[a-z]+_\w+", query["expr"]))
            assert named and named <= metric_names()


@pytest.mark.skipif(not NGINX, reason="nginx is not installed")
def test_the_edge_of_the_compose_file_serves_from_its_origin():
    origin_port, port = free_port(), free_port()
    origin = (DOCKER / "origin.conf").read_text().replace("9000", f"127.0.0.1:{origin_port}")
    with open_folder() as folder, open_folder() as origin_folder:
        origin = origin.replace("/tmp", str(origin_folder))
        (origin_folder / "segment").write_bytes(segment := bytes(range(250)) * 4000)
        environment = {
            variable: value.replace("/data", str(folder))
            for variable, value in SERVICES["nginx"]["environment"].items()
        }
        environment["HRS_ORIGIN"] = f"http://127.0.0.1:{origin_port}"
        environment["HRS_LISTEN"] = f"127.0.0.1:{port}"
        environment["HRS_REMOVAL_PORT"] = str(free_port())
        [call] = hrs_calls(SERVICES["nginx"])
        config = subprocess.check_output([*HRS, *call], env=environment, cwd=ROOT, text=True)

        (folder / "servers.conf").write_text(config)
        main = (DOCKER / "nginx.conf").read_text().replace("/tmp/", f"{folder}/")
        (folder / "main.conf").write_text(main)
        subprocess.run([NGINX, "-t", "-c", folder / "main.conf"], check=True)
        with (
            running_nginx(origin_folder, origin, origin_port),
            running_nginx(folder, config, port),
            request(port, "/vod/own/0.ts") as response,
        ):
            assert response.read() == segment
            viewers = [sys.executable, DOCKER / "viewers.py", f"127.0.0.1:{port}", "1", "0"]
            subprocess.run(viewers, check=True)
            assert len(keys_in(folder / "cache")) > 1


def test_prometheus_and_the_health_check_find_the_agent_in_the_network_of_nginx():
    _, scrape = read_yaml("prometheus.yaml")["scrape_configs"]
    host, port = scrape["static_configs"][0]["targets"][0].split(":")
    agent = SERVICES["agent"]
    assert agent["network_mode"] == f"service:{host}"
    assert f"--metrics-address 0.0.0.0:{port}" in agent["command"]
    assert f":{port}/health" in agent["healthcheck"]["test"][-1]
