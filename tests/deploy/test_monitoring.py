import re
import sys
from typing import get_args

import pytest

import gridtrack
from gridtrack.alarms import AlarmKind
from gridtrackd.output.bus_metrics import BusMetrics
from gridtrackd.output.metrics import Metrics
from tests.support.shipped import DEPLOY, ROOT, panel_queries, rules, run, tool

SELECTOR = re.compile(r"\b((?:gridtrack|process)_\w+)(?:\{([^}]*)\})?")


@pytest.mark.parametrize(
    "command",
    [
        "check config prometheus/prometheus.yml",
        "check rules --lint-fatal prometheus/alerts.yml",
        "test rules prometheus/alerts.test.yml",
    ],
)
def test_promtool(command):
    assert "SUCCESS" in run(tool("promtool"), *command.split(), cwd=DEPLOY)


def test_every_alert_fires_in_a_rule_test_and_is_documented():
    names = {rule["alert"] for rule in rules()}
    tested = (DEPLOY / "prometheus/alerts.test.yml").read_text()
    assert set(re.findall(r'alertname="(\w+)"', tested)) == names
    page = (ROOT / "docs/deployment.md").read_text()
    assert set(re.findall(r"`(Gridtrack\w+)`", page)) == names


def test_every_kind_of_alarm_has_an_alert():
    watched = re.findall(r'alarms_active{kind=~?"(.*?)"', " ".join(r["expr"] for r in rules()))
    assert set("|".join(watched).split("|")) == set(get_args(AlarmKind))


@pytest.mark.skipif(sys.platform != "linux", reason="the process_ metrics need /proc")
def test_every_metric_and_label_value_in_a_rule_or_panel_exists(site):
    registry, scan = (
        Metrics().registry,
        gridtrack.estimate(site.network, site.points, site.values()),
    )
    registry.register(BusMetrics(lambda: (site.network, scan)))
    samples = [sample for family in registry.collect() for sample in family.samples]
    text = "\n".join([*(rule["expr"] for rule in rules()), *panel_queries()])
    selectors = SELECTOR.findall(text)
    assert len(selectors) > len(rules())
    for name, matchers in selectors:
        series = [sample.labels for sample in samples if sample.name == name]
        assert series, name
        for label, values in re.findall(r'(\w+)[=!]~?=?"([^"]*)"', matchers):
            if label not in ("job", "instance"):  # Prometheus adds these
                assert set(values.split("|")) <= {labels.get(label) for labels in series}, name
