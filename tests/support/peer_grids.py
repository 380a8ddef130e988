"""A small grid with every sort of power-grid-model equipment."""


def power_grid_model_data():
    def ends(label, a, b):
        return {"id": label, "from_node": a, "to_node": b, "from_status": 1, "to_status": 1}

    def appliance(label, node, p, q):
        return {"id": label, "node": node, "status": 1, "type": 0} | {
            "p_specified": p,
            "q_specified": q,
        }

    cable = {"r1": 0.5, "x1": 0.7, "c1": 2e-6, "tan1": 0.01, "i_n": 400}
    taps = {"tap_side": 0, "tap_pos": 3, "tap_min": -5, "tap_max": 5, "tap_nom": 1, "tap_size": 900}
    no_load = {"i0": 0.02, "p0": 4e4}
    return {
        "node": [
            {"id": label, "u_rated": volts}
            for label, volts in enumerate((110e3, 20e3, 20e3, 20e3, 10e3), 1)
        ],
        "line": [ends(10, 2, 3) | cable, ends(11, 3, 4) | cable],
        "generic_branch": [
            ends(12, 2, 4) | {"r1": 1, "x1": 3, "g1": 1e-5, "b1": 2e-4, "k": 1.01, "theta": 0.01}
        ],
        "transformer": [
            ends(13, 1, 2)
            | {"u1": 112e3, "u2": 21e3, "sn": 4e7, "uk": 0.12, "pk": 1e5}
            | {"winding_from": 2, "winding_to": 1, "clock": 5}
            | no_load
            | taps
        ],
        "three_winding_transformer": [
            {"id": 14, "node_1": 1, "node_2": 4, "node_3": 5}
            | {"status_1": 1, "status_2": 1, "status_3": 1, "u1": 111e3, "u2": 20.5e3, "u3": 10.4e3}
            | {"sn_1": 6e7, "sn_2": 4e7, "sn_3": 2e7, "uk_12": 0.1, "uk_13": 0.11, "uk_23": 0.06}
            | {"pk_12": 1e5, "pk_13": 7e4, "pk_23": 5e4, "clock_12": 5, "clock_13": 11}
            | {"winding_1": 1, "winding_2": 2, "winding_3": 2}
            | no_load
            | taps
        ],
        "source": [{"id": 20, "node": 1, "status": 1, "u_ref": 1.02, "sk": 1e30}],
        "shunt": [{"id": 21, "node": 3, "status": 1, "g1": 1e-5, "b1": 2e-3}],
        "sym_load": [appliance(22, 3, 8e6, 2e6), appliance(23, 4, 3e6, 1e6)],
        "sym_gen": [appliance(24, 4, 1e6, 2e5)],
        "asym_load": [appliance(25, 5, [1e6, 2e6, 1e6], [3e5, 2e5, 1e5])],
    }
