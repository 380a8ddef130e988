import json
import shutil

from tests.support.shipped import DEPLOY, load, make_passwords, panel_queries, rules, run, tool


def test_the_stack_estimates_and_prometheus_sees_it(stack):
    tool("prometheus")
    stack.start_broker()
    stack.start_gridtrack("estimator")
    stack.wait(lambda: stack.get("estimator", "/readyz"), "the estimator")
    stack.start_prometheus()

    with stack.client("reader") as reader, stack.client("telemetry") as meter:
        stack.start_gridtrack("simulator", "--gross-error", "pf7")
        stack.wait(lambda: reader.heard("estimate"), "an estimate")
        meter.send("measurement/no-such-point", "1")
        reader.expect("status", state="online")
        reader.expect("estimate", settled=True, observable=True)
        reader.expect("estimate/branches")
        reader.expect("bus/14")
        reader.expect("rejected", cause="unknown_id")
        reader.expect("alarm", kind="bad_data", points=["pf7"])
        stack.wait(lambda: any(reader.heard("alarms")), "the list of alarms", 60)
    assert (stack.folder / "estimator/var/lib/gridtrack/state.db").exists()

    def alerts():
        return {sample["metric"]["alertname"] for sample in stack.query("ALERTS")}

    stack.wait(lambda: "GridtrackMeterFault" in alerts(), "the alert on the bad meter", 60)
    instance = stack.query("up")[0]["metric"]["instance"]
    for query in panel_queries():
        filled = query.replace("$instance", instance).replace("$__rate_interval", "1m")
        stack.wait(lambda filled=filled: stack.query(filled), f"data for {query}", 30)
    assert not alerts() & {"GridtrackDown", "GridtrackNotReady", "GridtrackStateFileTrouble"}

    groups = json.loads(stack.get("prometheus", "/api/v1/rules"))["data"]["groups"]
    health = {rule["name"]: rule["health"] for group in groups for rule in group["rules"]}
    assert health == {rule["alert"]: "ok" for rule in rules()}

    stack.kill("estimator")
    stack.wait(lambda: "GridtrackDown" in alerts(), "the alert on the dead daemon", 60)


def test_compose_accepts_the_file(tmp_path):
    compose = tool("docker-compose", in_ci=False)
    folder = shutil.copytree(DEPLOY, tmp_path / "deploy", ignore=shutil.ignore_patterns(".env"))
    (own := tmp_path / "passwords").mkdir()
    passwords = make_passwords(own)
    shutil.copy(own / ".env", folder / "compose")
    no_engine = {"DOCKER_HOST": f"unix://{tmp_path}/none", "HOME": str(tmp_path)}
    resolved = run(compose, "-f", "compose.yaml", "config", cwd=folder / "compose", env=no_engine)
    assert all(password in resolved for password in passwords.values())


def test_ports_are_on_loopback_and_services_confined(stack):
    for service in stack.services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert service["read_only"] and service["cap_drop"] == ["ALL"]


def test_passwords_are_private_different_and_kept(tmp_path):
    passwords = make_passwords(tmp_path)
    assert len({password for password in passwords.values() if len(password) == 32}) == 4
    assert (tmp_path / ".env").stat().st_mode & 0o077 == 0
    assert make_passwords(tmp_path) == passwords


def test_grafana_is_pointed_at_its_files_and_at_prometheus(stack):
    grafana = stack.services["grafana"]
    mounts = dict(volume.split(":")[:2] for volume in grafana["volumes"])
    assert all((DEPLOY / "compose" / file).is_file() for file in mounts if file.startswith("."))
    folder = load("grafana/provider.yaml")["providers"][0]["options"]["path"]
    home = grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert mounts["../grafana/gridtrack.json"] == f"{folder}/gridtrack.json" == home

    source = load("grafana/datasource.yaml")["datasources"][0]
    port = stack.services["prometheus"]["ports"][0].split(":")[-1]
    assert source["url"] == f"http://prometheus:{port}"
    scraping = load("prometheus/prometheus.yml")["global"]
    assert source["jsonData"]["timeInterval"] == scraping["scrape_interval"]
