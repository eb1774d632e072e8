"""The demo, with Prometheus's own tools and a real Prometheus watching it."""

import json
import re
import socket
import subprocess
from contextlib import suppress
from urllib.parse import urlencode

import pytest
import yaml

from tests.harness import NMQFEED, ROOT, http, tool, wait_for


@pytest.fixture
def demo(tmp_path):
    with subprocess.Popen(
        [NMQFEED, "demo", "--port", "0", "--dir", tmp_path / "demo"], stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            printed = ""
            while "Ctrl-C" not in printed:
                printed += (line := process.stdout.readline())
                assert line, printed
            yield printed, re.search(r"Status page: (\S+)", printed)[1]
        finally:
            process.terminate()
    assert process.returncode == 0


def test_the_demo_shows_each_kind_of_mishap(demo):
    printed, url = demo
    tiles = [tile for cycle in json.loads(http(f"{url}api/v1/cycles")[2])["cycles"] for tile in cycle["tiles"]]
    assert "simulated" in printed and len(tiles) >= 96
    assert {"complete", "partial", "missing"} <= {tile["state"] for tile in tiles}
    assert all(any(tile[mark] for tile in tiles) for mark in ("late", "delayed", "revised", "dropped_radars"))
    assert {entry["reason"] for entry in json.loads(http(f"{url}api/v1/quarantine")[2])["entries"]} == {
        "html",
        "truncated",
    }


def test_the_rules_pass_their_unit_tests():
    for arguments in (["check", "config", "prometheus.yml"], ["test", "rules", "alerts_test.yml"]):
        subprocess.run([tool("promtool"), *arguments], cwd=ROOT / "etc/prometheus", check=True, capture_output=True)


def test_prometheus_answers_every_dashboard_query(request, tmp_path):
    prometheus, promtool = tool("prometheus"), tool("promtool")
    url = request.getfixturevalue("demo")[1]
    scrape = http(f"{url}metrics")[2]
    subprocess.run([promtool, "check", "metrics"], input=scrape, check=True)
    used = set(re.findall(r"nmqfeed_\w+", (ROOT / "etc/prometheus/alerts.yml").read_text()))
    assert used <= set(re.findall(r"nmqfeed_\w+", scrape.decode()))

    settings = yaml.safe_load((ROOT / "etc/prometheus/prometheus.yml").read_text())
    settings["rule_files"] = [str(ROOT / "etc/prometheus/alerts.yml")]
    settings["scrape_configs"][0] |= {"scrape_interval": "1s", "static_configs": [{"targets": [url[7:-1]]}]}
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(settings))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def query(expression):
        with suppress(OSError, ValueError):
            return json.loads(http(f"http://{address}/api/v1/query?{urlencode({'query': expression})}")[2])["data"][
                "result"
            ]

    options = [
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}/tsdb",
        f"--web.listen-address={address}",
    ]
    with subprocess.Popen([prometheus, *options], stderr=subprocess.DEVNULL) as server:
        try:
            wait_for(lambda: query("count_over_time(nmqfeed_healthy[1m]) > 2"), 60)
            panels = json.loads((ROOT / "etc/grafana-dashboard.json").read_text())["panels"]
            expressions = [
                re.sub(r"\$(instance|feed)", ".+", target["expr"]) for panel in panels for target in panel["targets"]
            ]
            assert len(expressions) > 15 and [expression for expression in expressions if not query(expression)] == []
        finally:
            server.kill()
