"""The simulated site: what its units really do in each step, on the exact network."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dcdispatch.case.events import LiveNetwork
from dcdispatch.case.values import FREE
from dcdispatch.common.arrays import Flags, Floats
from dcdispatch.control.commands import Commands
from dcdispatch.control.situation import Conduct, Situation
from dcdispatch.control.situation_reader import SituationReader
from dcdispatch.model.corrector import Corrector
from dcdispatch.model.devices.load import Loads
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.operation import Plan
from dcdispatch.model.player import Player
from dcdispatch.model.site import Site
from dcdispatch.model.tables import PlanTables
from dcdispatch.model.unit_group import Service
from dcdispatch.opf.problem import BackendName, Outcome
from dcdispatch.results.schema import LazyTables, Tables

# The rule and the network are played in turn until they agree on the losses, to this share of the
# site's rating. Each turn gains about two digits.
AGREEMENT = 1e-9
MOST_TURNS = 12
NOTICEABLE = 1000  # A power that is off by this many times as much is no rounding.


class Plant:
    """Follows commands step by step. A step's outcome is its units' powers, or NaN if it failed."""

    def __init__(self, site: Site, backend: BackendName, conduct: Conduct) -> None:
        self._site = site
        self._backend = backend
        self._conduct = conduct
        self._reader = SituationReader(site)
        # Only a plan can say where a free voltage should be.
        has_free_voltage = any(
            FREE in device.all_values("voltage_pu")[unit]
            for device in site.devices
            for unit in device.regulators
        )
        chooses_voltages = has_free_voltage and conduct.needs_plans
        self._player = Player(site, backend, chooses_voltages=chooses_voltages)
        self.circuit = self._player.circuit
        balancing = self.circuit.balancing_names()
        self._balances = np.array([name in balancing for name in site.listed_names])
        self._has_power_of_its_own = site.columns.services != Service.TRANSFER
        self._balances_of: dict[LiveNetwork, Flags] = {}
        self._is_one_plain_bus = _is_one_plain_bus(site, len(self.circuit.wiring.buses))
        self._noise_kw = AGREEMENT * self.circuit.rated_kw

    def _takes_the_balance(self, inputs: StepInputs) -> Flags:
        """Return, by step and unit, where the network decides its power."""
        events = self._site.events
        if events is None:
            return self._balances[None, :]
        networks, network_of_step = events.networks(inputs)
        for network in networks:
            if network not in self._balances_of:
                balancing = self._player.switched_circuit(network).balancing_names()
                flags = [name in balancing for name in self._site.listed_names]
                self._balances_of[network] = np.array(flags, dtype=np.bool_)
        return np.array([self._balances_of[network] for network in networks])[network_of_step]

    def _takes_up_losses(self, inputs: StepInputs) -> Flags:
        """Return the units that supply the network's losses in one step."""
        return np.asarray(self._takes_the_balance(inputs)[0] & self._has_power_of_its_own)

    def follow(self, inputs: StepInputs, state: Floats, commands: Commands | None) -> Floats:
        """Return each unit's power in one step, from the state row at its start.

        For a load that follows the voltage, that is its power at the nominal voltage.
        """
        failed = np.full(len(self._balances), np.nan)
        if inputs.missing[0]:
            return failed
        situation = self._reader.read(inputs, state, self._conduct, commands)
        if self._is_one_plain_bus:
            power_kw, supply_kw = situation.dispatch(0.0)
        else:
            played, supply_kw = self._with_losses(situation, inputs, state)
            played = self._within_limits(played, situation, inputs, state)
            if not played.solution.converged[0]:
                return failed
            played_kw = self._set_points_of(played)
            within_kw = np.clip(played_kw, *situation.ranges_at(played_kw))
            if situation.islands:
                beyond_kw = np.abs(played_kw - within_kw)[~situation.is_on_main_site]
                if beyond_kw.max() > NOTICEABLE * self._noise_kw:
                    return failed  # An island's regulator cannot give or take what it must.
            power_kw = self._without_rounding(played_kw, within_kw)
        # Without a source, nothing gives what is still lacking, and the voltage collapses.
        is_blackout = not situation.traders and abs(supply_kw) > NOTICEABLE * self._noise_kw
        return failed if is_blackout else power_kw

    def _set_points_of(self, played: Plan) -> Floats:
        """Return the set-points with which `outcome` gives this played step again."""
        power_kw: Floats = played.power_kw[0].copy()
        loads = self._site.device(Loads)
        if loads and loads.listed:
            columns = self._site.columns.of_powers[loads.kind]
            power_kw[columns] = loads.set_points_kw(self._player.operation(played))[0]
        return power_kw

    def _without_rounding(self, played_kw: Floats, exact_kw: Floats) -> Floats:
        """Return the played powers, but the exact ones where only the solver's rounding differs."""
        return np.where(np.abs(played_kw - exact_kw) <= 3 * self._noise_kw, exact_kw, played_kw)

    def _with_losses(
        self, situation: Situation, inputs: StepInputs, state: Floats
    ) -> tuple[Plan, float]:
        """Return the step under the rule with its losses, and what the sources must then give."""
        takes_up_losses = self._takes_up_losses(inputs)
        if situation.islands:  # An island's regulator gives its losses, within `_within_limits`.
            takes_up_losses &= situation.is_on_main_site
        loss_kw = 0.0
        for _ in range(MOST_TURNS):
            power_kw, supply_kw = situation.dispatch(loss_kw)
            played = self._play(inputs, power_kw[None, :], state)
            unforeseen_kw = float((played.power_kw[0] - power_kw)[takes_up_losses].sum())
            unforeseen_kw -= 0.0 if situation.traders else supply_kw
            if not played.solution.converged[0] or abs(unforeseen_kw) <= self._noise_kw:
                break
            loss_kw += unforeseen_kw
        return played, supply_kw

    def _within_limits(
        self, played: Plan, situation: Situation, inputs: StepInputs, state: Floats
    ) -> Plan:
        """Return the step with the least change that keeps the network's limits, where one can."""
        is_solved = played.solution.converged[0]
        if is_solved and not self._breaks_limits(played, situation):
            return played
        power_kw = played.power_kw[0] if is_solved else situation.dispatch(0.0)[0]
        power_kw = power_kw.copy()
        while True:
            ranges = situation.ranges_at(power_kw)
            corrected_kw = self._corrector.corrected(inputs, power_kw, *ranges)
            too_slow = [] if corrected_kw is None else situation.too_slow(corrected_kw, power_kw)
            if not too_slow:
                break
            # A charger cannot go so low. Half of them stop, which may leave enough for the rest.
            power_kw[too_slow[::2]] = 0
        return played if corrected_kw is None else self._play(inputs, corrected_kw[None, :], state)

    def _breaks_limits(self, played: Plan, situation: Situation) -> bool:
        """Return whether the step breaks a limit that the rule cannot see."""
        # The network decides how several regulators share the balance, as on two poles.
        takes_up_losses = self._takes_up_losses(played.inputs)
        if takes_up_losses.sum() > 1:
            power_kw = played.power_kw[0]
            beyond_kw = np.maximum(situation.least_kw - power_kw, power_kw - situation.most_kw)
            if beyond_kw[takes_up_losses].max() > NOTICEABLE * self._noise_kw:
                return True
        return PlanTables(self._player, played, "step").breaks_network_limits()

    @cached_property
    def _corrector(self) -> Corrector:
        return Corrector(self._site, self._backend)

    def _play(self, inputs: StepInputs, power_kw: Floats, state: Floats) -> Plan:
        set_points_kw = np.where(self._takes_the_balance(inputs), np.nan, power_kw)
        return self._player.play(inputs, set_points_kw, state, None)

    def outcome(self, inputs: StepInputs, power_kw: Floats, start: Floats) -> Plan:
        """Return many steps that were followed one by one, with their voltages and their states."""
        has_failed = np.asarray(np.isnan(power_kw).any(axis=1))
        played = self._play(replace(inputs, missing=has_failed), np.nan_to_num(power_kw), start)
        played.solution.outcome[has_failed & ~inputs.missing] = Outcome.NO_SOLUTION
        if self._site.events:  # A shed load keeps its played power, which `shed_kw` agrees with.
            is_load = self._site.columns.services == Service.FIXED_DEMAND
            power_kw = np.where(is_load, played.power_kw, power_kw)
        played.power_kw[:] = self._without_rounding(played.power_kw, power_kw)
        return played

    def tables(self, played: Plan) -> Tables:
        """Return the result tables of an `outcome`."""
        return LazyTables(PlanTables(self._player, played, "step").build)


def _is_one_plain_bus(site: Site, bus_count: int) -> bool:
    """Return whether the powers at the site's bus add up to 0, whatever its voltage is."""
    case = site.case
    has_idle_loss = any(device.conversion.has_idle_loss for device in site.devices)
    follows_voltage = any(load.model != "power" for load in case.loads)
    has_droop = any(source.droop_ohm for source in case.sources)
    is_special = case.network.is_bipolar or has_idle_loss or follows_voltage or has_droop
    return bus_count == 1 and not is_special
