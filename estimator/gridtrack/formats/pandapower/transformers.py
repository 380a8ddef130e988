"""pandapower's transformer models, as π sections."""

import cmath
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from gridtrack.errors import InputError
from gridtrack.formats.builder import Section, leg, star_from_pairs
from gridtrack.formats.records import Record
from gridtrack.formats.steps import step_range, tap_changers
from gridtrack.network.parameters import TapChanger

WINDINGS = ("hv", "mv", "lv")


@dataclass(frozen=True)
class TransformerModel:
    base_mva: float
    options: Record  # the net's user_pf_options
    characteristics: Iterable[Record]

    def two_winding(self, trafo: Record, hv_base_kv: float, lv_base_kv: float) -> Section:
        trafo, from_table = self._at_tap_position(trafo)
        factors = {"hv": 1 + 0j, "lv": 1 + 0j}
        for changer, tabulated in (("tap", from_table), ("tap2", None)):
            if side := trafo.word(f"{changer}_side", ("hv", "lv", ""), ""):
                factors[side] *= tabulated or _tap_factor(trafo, changer)
        rated_mva = trafo.positive("sn_mva")
        parallel = trafo.positive("parallel", 1.0)
        section = self._section(
            hv_pu=trafo.positive("vn_hv_kv") * factors["hv"] / hv_base_kv,
            lv_pu=trafo.positive("vn_lv_kv") * factors["lv"] / lv_base_kv,
            shift_deg=trafo.number("shift_degree", 0.0),
            impedance_per_mva=_impedance(trafo, "") / rated_mva / parallel,
            no_load_mva=no_load_admittance_mva(trafo, rated_mva) * parallel,
            hv_share=complex(
                trafo.number("leakage_resistance_ratio_hv", 0.5),
                trafo.number("leakage_reactance_ratio_hv", 0.5),
            ),
        )
        return section._replace(rating_mva=rated_mva * parallel * trafo.positive("df", 1.0))

    def three_winding(self, trafo: Record, base_kv: list[float]) -> list[Section]:
        """From hv to the star point, and from there to mv and to lv. The star has hv's base."""
        trafo, from_table = self._at_tap_position(trafo)
        hv_mva, mv_mva, lv_mva = rated_mva = [trafo.positive(f"sn_{w}_mva") for w in WINDINGS]
        impedances = star_from_pairs(
            _impedance(trafo, "_hv") / min(hv_mva, mv_mva),
            _impedance(trafo, "_lv") / min(hv_mva, lv_mva),
            _impedance(trafo, "_mv") / min(mv_mva, lv_mva),
        )
        tap_side = trafo.word("tap_side", (*WINDINGS, ""), "")
        loss_side = trafo.word("loss_side", (*WINDINGS, "star"), self.default_loss_side)
        sections = []
        for at, winding in enumerate(WINDINGS):
            terminal = complex(trafo.positive(f"vn_{winding}_kv") / base_kv[at])
            star = complex(trafo.positive("vn_hv_kv") / base_kv[0])
            if winding == tap_side:
                factor = from_table or _tap_factor(trafo, "tap")
                if not trafo.flag("tap_at_star_point", False):
                    terminal *= factor
                elif from_table or trafo.has("tap_step_degree"):
                    # Without a step angle, not even 0, pandapower leaves such a tap at neutral.
                    star /= factor
            no_load = no_load_admittance_mva(trafo, rated_mva[at]) if winding == loss_side else 0j
            section = self._section(
                hv_pu=star if at else terminal,
                lv_pu=terminal if at else star,
                shift_deg=trafo.number(f"shift_{winding}_degree", 0.0) if at else 0.0,
                impedance_per_mva=impedances[at],
                no_load_mva=no_load,
            )
            sections.append(section._replace(rating_mva=rated_mva[at]))
        return sections

    def winding(self, base_kv: list[float], winding: str, trafo: Record) -> Section:
        return self.three_winding(trafo, base_kv)[WINDINGS.index(winding)]

    def changers(
        self, trafo: Record, branch: int, section_of: Callable[[Record], Section]
    ) -> list[TapChanger]:
        """Those of the transformer that act on this branch."""

        def changer(name: str) -> list[TapChanger]:
            ends = (trafo.limit(f"{name}_{end}", math.nan) for end in ("min", "max"))
            return tap_changers(
                branch,
                section_of(trafo),
                step_range(*ends),
                lambda step: section_of(trafo.changed(**{f"{name}_pos": step})),
            )

        return changer("tap") + changer("tap2")

    @property
    def default_loss_side(self) -> str:
        return self.options.word("trafo3w_losses", (*WINDINGS, "star"), "hv")

    def _section(
        self,
        hv_pu: complex,
        lv_pu: complex,
        shift_deg: float,
        impedance_per_mva: complex,
        no_load_mva: complex,
        hv_share: complex = 0.5 + 0.5j,
    ) -> Section:
        """`hv_pu` and `lv_pu` are the windings' tapped voltages over their buses' bases."""
        impedance = impedance_per_mva * self.base_mva * abs(lv_pu) ** 2
        shunt = no_load_mva / self.base_mva / abs(lv_pu) ** 2
        if self.options.fields.get("calculate_voltage_angles") is False:
            shift_deg = 0.0
        tap = hv_pu / lv_pu * cmath.rect(1, math.radians(shift_deg))
        if self.options.word("trafo_model", ("t", "pi"), "t") == "pi" or not impedance:
            return Section(impedance, shunt / 2, shunt / 2, tap)
        hv_part = complex(impedance.real * hv_share.real, impedance.imag * hv_share.imag)
        lv_part = impedance - hv_part
        series = impedance + hv_part * lv_part * shunt
        return Section(series, lv_part * shunt / series, hv_part * shunt / series, tap)

    def _at_tap_position(self, trafo: Record) -> tuple[Record, complex | None]:
        """With a characteristic table: the present step's impedances and voltage factor."""
        if trafo.flag("tap_dependent_impedance", False):
            raise InputError("spline characteristics are not supported; use tap_dependency_table")
        if not trafo.flag("tap_dependency_table", False):
            return trafo, None
        step = characteristic_step(trafo, "tap_pos", self.characteristics)
        impedances = {k: v for k, v in step.fields.items() if k.startswith("vk") and step.has(k)}
        angle = math.radians(step.number("angle_deg", 0.0))
        return trafo.changed(**impedances), cmath.rect(step.positive("voltage_ratio"), angle)


def characteristic_step(element: Record, position: str, table: Iterable[Record]) -> Record:
    wanted = element.number("id_characteristic_table"), element.number(position)
    for step in table:
        if (step.fields.get("id_characteristic"), step.fields.get("step")) == wanted:
            return step
    raise InputError(f"characteristic {wanted[0]:g} has no step {wanted[1]:g}")


def no_load_admittance_mva(trafo: Record, rated_mva: float) -> complex:
    loss_mw = trafo.number("pfe_kw", 0.0) / 1000
    return complex(loss_mw, -abs(leg(trafo.number("i0_percent", 0.0) / 100 * rated_mva, loss_mw)))


def _impedance(trafo: Record, pair: str) -> complex:
    """The short-circuit impedance, per unit of the transformer's own rating."""
    total, resistive = trafo.number(f"vk{pair}_percent"), trafo.number(f"vkr{pair}_percent")
    if abs(resistive) > abs(total):
        raise InputError(f"vkr{pair}_percent is above vk{pair}_percent")
    return complex(resistive, leg(total, resistive)) / 100


def _tap_factor(trafo: Record, changer: str) -> complex:
    """What a tap changer multiplies its winding's voltage by."""
    if f"{changer}_changer_type" in trafo.fields:
        kinds = ("Ratio", "Symmetrical", "Ideal", "Tabular", "")
        kind = trafo.word(f"{changer}_changer_type", kinds, "")
    else:  # pandapower 2
        kind = "Ideal" if trafo.flag(f"{changer}_phase_shifter", False) else "Ratio"
    steps = trafo.number(f"{changer}_pos", math.nan) - trafo.number(f"{changer}_neutral", math.nan)
    if kind in ("", "Tabular") or math.isnan(steps):
        return 1
    change = steps * trafo.number(f"{changer}_step_percent", 0.0) / 100
    step_rad = math.radians(trafo.number(f"{changer}_step_degree", 0.0))
    if kind != "Ideal":
        return 1 + change * cmath.rect(1, step_rad)
    if change and step_rad:
        raise InputError("an ideal phase shifter takes a step in percent or in degrees, not both")
    if abs(change) > 2 or not math.isfinite(steps * step_rad):
        raise InputError("its tap position is out of range")
    return cmath.rect(1, steps * step_rad + 2 * math.asin(change / 2))
