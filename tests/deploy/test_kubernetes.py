import shutil
import socket
from importlib.metadata import version

import kubernetes_validate
import pytest
import yaml

from gridtrackd.config.grid import load_grid
from gridtrackd.config.settings import load_settings
from tests.support.broker import HOST
from tests.support.shipped import DEPLOY, PATH, ROOT, dockerfile, image_environment, load, run, tool

KUBERNETES_VERSION = "1.33"


@pytest.fixture
def pod():
    return load("kubernetes/base/estimator.yaml")["spec"]["template"]["spec"]


@pytest.mark.parametrize("name", load("kubernetes/base/kustomization.yaml")["resources"])
def test_a_manifest_fits_the_api_schema(name):
    manifest = load(f"kubernetes/base/{name}")
    kubernetes_validate.validate(manifest, KUBERNETES_VERSION, strict=True)
    manifest["spec"]["mistyped"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest, KUBERNETES_VERSION, strict=True)


def test_the_pod_fits_the_image(pod):
    (container,), image, user = pod["containers"], image_environment(), pod["securityContext"]
    assert container["image"] == f"gridtrack:{version('gridtrack')}"
    overlay = load("kubernetes/ieee14/kustomization.yaml")
    assert overlay["images"][0]["newTag"] == version("gridtrack")
    assert dockerfile("USER") == [f"{user['runAsUser']}:{user['runAsGroup']}"]
    assert container["ports"][0]["containerPort"] == int(image["GRIDTRACK_HTTP__PORT"])
    state = next(mount for mount in container["volumeMounts"] if mount["name"] == "state")
    for name in ("GRIDTRACK_STATE__PATH", "NUMBA_CACHE_DIR"):
        assert image[name].startswith(f"{state['mountPath']}/")


def test_the_overlay_config_loads_with_the_pod_environment(pod, tmp_path):
    text = (DEPLOY / "kubernetes/ieee14/gridtrack.toml").read_text()
    config = tmp_path / "gridtrack.toml"
    config.write_text(text.replace("/opt/gridtrack/examples", str(ROOT / "config")))
    (container,) = pod["containers"]
    secret = next(mount for mount in container["volumeMounts"] if mount["name"] == "mqtt")
    environment = image_environment()
    for entry in container["env"]:
        environment[entry["name"]] = entry["value"].replace(secret["mountPath"], str(tmp_path))
    for key in ("username", "password"):
        (tmp_path / key).write_text(key)
    settings = load_settings(config, environment)
    assert settings.mqtt.password_file == tmp_path / "password"
    assert len(load_grid(settings)[0].buses) == 14


def test_the_overlay_builds_one_estimator_with_names_of_its_own(tmp_path):
    kubectl = tool("kubectl", in_ci=False)
    overlay = shutil.copytree(DEPLOY / "kubernetes", tmp_path / "kubernetes") / "ieee14"
    (overlay / "mqtt.env").write_text("username=estimator\npassword=example\n")
    # Some builds of kubectl ask a server for its version first. This port of ours refuses them.
    with socket.socket() as closed:
        closed.bind((HOST, 0))
        server = {"server": f"http://{HOST}:{closed.getsockname()[1]}"}
        config = {
            "clusters": [{"name": "none", "cluster": server}],
            "contexts": [{"name": "none", "context": {"cluster": "none"}}],
            "current-context": "none",
        }
        (tmp_path / "config").write_text(yaml.safe_dump(config))
        environment = {"PATH": PATH, "HOME": str(tmp_path), "KUBECONFIG": str(tmp_path / "config")}
        run(kubectl, "kustomize", overlay, "-o", tmp_path / "built.yaml", env=environment)

    text = (tmp_path / "built.yaml").read_text()
    built = {item["kind"]: item for item in yaml.safe_load_all(text)}
    for manifest in built.values():
        kubernetes_validate.validate(manifest, KUBERNETES_VERSION, strict=True)
    names = {kind: manifest["metadata"]["name"] for kind, manifest in built.items()}
    assert all("-ieee14" in name for name in names.values())
    estimator = built["StatefulSet"]["spec"]
    grid, mqtt, _ = estimator["template"]["spec"]["volumes"]
    assert (estimator["replicas"], estimator["serviceName"]) == (1, names["Service"])
    assert grid["configMap"]["name"] == names["ConfigMap"]
    assert mqtt["secret"]["secretName"] == names["Secret"]
    labels = estimator["template"]["metadata"]["labels"]
    assert labels["app.kubernetes.io/instance"] == "ieee14"
    assert built["Service"]["spec"]["selector"] == labels
    assert built["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"] == labels
