"""Phasors from the simulator, through the bridge and a broker, to the daemon's estimates."""

import csv
import json
import time

import numpy as np

from tests.support.broker import Broker, free_port, wait_until
from tests.support.harness import START_S, Daemon, Probe, Site
from tests.support.process import Command


def meter_with_phasors(site, streams):
    """A unit at every bus, with its voltage and the currents of the branches that begin there.

    Return the [[pmu]] sections, which share the units out among the streams.
    """
    buses, branches = site.network.buses, site.network.branches
    rows, tables = [], [{} for _ in range(streams)]
    for at, bus in enumerate(buses.ids):
        channels = [("V", "v", "va", {"bus": bus}, 0.002)]
        for branch in np.array(branches.ids)[branches.from_bus == at]:
            channels.append((f"I{branch}", "i", "ia", {"branch": branch, "end": "from"}, 0.005))
        for channel, size, angle, place, sigma_pu in channels:
            number = place.get("branch", bus)
            for quantity, part, sigma, unit in (
                (size, "abs", sigma_pu, "pu"),
                (angle, "deg", 0.1, "deg"),
            ):
                rows.append(
                    {
                        "id": f"{quantity}{number}",
                        "quantity": quantity,
                        "sigma": sigma,
                        "unit": unit,
                    }
                    | place
                )
                tables[at % streams][rows[-1]["id"]] = f"BUS{bus}/{channel}.{part}"
    with (site.folder / "points.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, ["id", "quantity", "bus", "branch", "end", "sigma", "unit"])
        writer.writeheader()
        writer.writerows(rows)
    return "".join(
        f'[[pmu]]\nhost = "127.0.0.1"\nport = {free_port()}\nid = {number}\n[pmu.points]\n'
        + "".join(f'{point} = "{name}"\n' for point, name in table.items())
        for number, table in enumerate(tables, 1)
    )


def run(folder, case, rate, seconds, streams=2):
    site = Site(folder, case)
    with Broker(folder) as broker:
        site.configure(broker.port, meter_with_phasors(site, streams))
        simulate = "simulate", site.config, "--pmu", "--rate", rate, "--load-swing", 0
        with (
            Daemon(site) as daemon,
            Probe(broker.port, ["estimate", "switch/#"]) as probe,
            Command(site.folder / "simulate.log", *simulate) as simulator,
        ):
            daemon.ready()
            simulator.says("IEEE C37.118")
            wait_until(lambda: "switch/branch-1" in probe.messages, START_S, "the first scan")
            with Command(
                site.folder / "pmu.log", "pmu", site.config, "--duration", seconds
            ) as bridge:
                assert bridge.status() == 0, bridge.output + simulator.output
            sent = int(bridge.says(r"([\d,]+) scans? sent")[1].replace(",", ""))
            wait_until(lambda: site.metrics()["queue_depth"] == 0)
            time.sleep(0.5)
            metrics, heard = site.metrics(), list(probe.messages["estimate"])
    to_wall_s = time.time() - time.monotonic()
    timed = ((message.timestamp + to_wall_s, json.loads(message.payload)) for message in heard)
    settled = [(at, one) for at, one in timed if one["settled"] and one["observable"]]
    delays_ms = [1000 * (at - estimate["time"]) for at, estimate in settled]
    last = settled[-1][1]["bus"]
    voltage = np.array(last["vm_pu"]) * np.exp(1j * np.radians(last["va_deg"]))
    truth = site.truth()[0]
    return {
        "points": len((site.folder / "points.csv").read_text().splitlines()) - 1,
        "scans_sent": sent,
        "scans_settled": len(settled),
        "scans_per_s": round(
            (len(settled) - 1) / (settled[-1][1]["time"] - settled[0][1]["time"]), 1
        ),
        **{
            f"readings_{fate}": int(metrics[f"readings_{fate}_total"])
            for fate in ("taken", "shed", "skipped", "refused")
        },
        "alarms_raised": int(metrics["alarms_raised_total"]),
        "delay_ms": dict(
            zip(
                ("median", "p99"), np.percentile(delays_ms, [50, 99]).round(1).tolist(), strict=True
            )
        ),
        "final_error_pu": float(
            np.abs(voltage * np.exp(1j * np.angle(np.vdot(voltage, truth))) - truth).max()
        ),
    }
