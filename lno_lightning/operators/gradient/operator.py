"""A trained network on top of a linear part in closed form."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lno_lightning.data.splits import Splits, WholeRuns
from lno_lightning.data.trajectories import Layout, Pairs
from lno_lightning.numerics.steppers.base import Tangent, TimeStepper, jvp_tangent
from lno_lightning.numerics.steppers.symmetry import Action, Symmetry
from lno_lightning.operators.base import Fitted, Operator, Trial
from lno_lightning.operators.fitting.branch import Branch, Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import Coordinates
from lno_lightning.operators.fitting.regression import Regression
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.gradient.closing import Added, Closed, Closing, errors
from lno_lightning.operators.gradient.features import Features, Head, OnSpan
from lno_lightning.operators.gradient.last_layer import LastLayer, fit_pairs
from lno_lightning.operators.gradient.records import fit_records
from lno_lightning.operators.gradient.tap import Tap
from lno_lightning.operators.randonet import RandONet
from lno_lightning.operators.randonet.noisy import DRAWS
from lno_lightning.operators.randonet.records import coordinates_of
from lno_lightning.operators.randonet.reduced import Span
from lno_lightning.support.errors import require
from lno_lightning.systems.base import System

log = logging.getLogger(__name__)

REFITS = 5  # members, where random features give them
# Training seldom gets below a hundredth of what the linear part leaves. Where random features
# leave less than this share of it, more epochs would not change the closing fit.
BEYOND_TRAINING = 3e-3
SYMMETRY_WIDTH = 200  # of the RandONet that checks a symmetry where none is fitted otherwise


class Sizes(Fitted):
    """The RMS of each field, (fields, 1, ...), so that a network sees numbers near 1."""

    state: Tensor
    remainder: Tensor  # what the linear part leaves


class GradientOperator(Operator):
    """The next state is a linear fit, polynomial in the parameter, plus the network's output.

    Over a short step the linear part is nearly everything, so the network need only get the
    remainder right to a few digits. Subclasses need the settings `degree` and `focus`, and may
    have `closing_fit`, `random_features` and `ensemble`. This copy of the network is float64;
    training works on another.
    """

    network: nn.Module
    # At most one of the two is there: `closing` with random features, and `last_layer` without.
    # An operator with no closing fit and no ensemble has neither, as in checkpoint format 1.
    closing: Closing | None
    last_layer: LastLayer | None
    brief_training = False  # whether a short training is enough; `fit` finds out
    network_gain = 1.0  # the error of random features alone, over the final one

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        require(settings["degree"] >= -1, "`Operator.degree` must be at least -1.")
        require(settings["focus"] >= 0, "`Operator.focus` must not be negative.")
        self.ensemble = REFITS if settings.get("ensemble") is None else settings["ensemble"]
        require(
            self.ensemble == 0 or self.ensemble >= 3,
            "`Operator.ensemble` must be 0, for no error estimate, or at least 3.",
        )
        self.closing_fit = settings.get("closing_fit", False)
        self.choices: dict[str, Any] = {}  # what a fit to whole runs found
        solves = self.closing_fit and not settings.get("random_features") and self._plain
        self.takes_whole_runs = solves and settings["degree"] >= 0 and settings.get("pod", True)

    def create_network(self) -> nn.Module:
        """Maps batches of `network_input` and of the scaled parameter to a state's shape."""
        raise NotImplementedError

    def network_input(self, state: Tensor) -> Tensor:
        return (state - self.coordinates.mean) / self.sizes.state

    @property
    def projects(self) -> bool:
        """Whether training solves for the last layer in every batch (variable projection)."""
        return self.closing_fit and self.last_layer is not None

    def hidden(self, network: nn.Module, z: Tensor, t: Tensor) -> Tensor:
        """The hidden units of a copy of the network, in float64, at POD coordinates `z`."""
        code, like = self.coordinates, like_weights(network, z)
        states = self.network_input(code.decode(z.reshape(-1, code.rank)))
        parts = self.tap(network, states.to(like), t.reshape(len(states), -1).to(like))
        output, inner = (part.to(z.device).to(z.dtype) for part in parts)
        units = torch.cat([code.project(output * self.sizes.state), inner], 1)
        return units.reshape(*z.shape[:-1], -1)

    def hidden_part(self, network: nn.Module) -> nn.Module:
        """The part of a copy of the network on which `hidden` depends."""
        return network

    def linearize_hidden(self, z: Tensor, t: Tensor) -> Tangent:
        return jvp_tangent(_Function(partial(self.hidden, self.network), self.dt), z, t)

    @property
    def own_features(self) -> Features:
        """What the last layer reads where there are no random features."""
        hidden = partial(self.hidden, self.network)
        return Features(self.settings["degree"], hidden, self.linearize_hidden)

    def features(self, state: Tensor, parameter: Tensor) -> Tensor:
        """What the closing fit reads, (*batch, features): the network's output, and apart from
        it the linear part's, which was fitted before it and may have to go."""
        code = self.coordinates
        linear = self.linear(code.encode(state), code.encode_parameter(parameter))
        whole = code.encode(self.trained_step(state, parameter))
        return torch.cat([whole - linear, linear], -1)

    def linearize_features(self, state: Tensor, parameter: Tensor) -> Tangent:
        whole, part = (
            self.linearize_trained(state, parameter),
            self.linearize_linear(state, parameter),
        )

        def tangent(du: Tensor, dp: Tensor) -> Tensor:
            linear = part(du, dp)
            return torch.cat([self.coordinates.project(whole(du, dp)) - linear, linear], -1)

        return tangent

    def linearize_linear(self, state: Tensor, parameter: Tensor) -> Tangent:
        """The change of the linear part, in POD coordinates."""
        code = self.coordinates
        slopes = self.linear.jacobian(code.encode(state), code.encode_parameter(parameter))

        def tangent(du: Tensor, dp: Tensor) -> Tensor:
            change = torch.cat([code.project(du), dp * code.inverse_width], -1)
            return (change.movedim(0, -2) @ slopes).movedim(-2, 0)

        return tangent

    def linearize_trained(self, state: Tensor, parameter: Tensor) -> Tangent:
        return jvp_tangent(_Function(self.trained_step, self.dt), state, parameter)

    def finish(self, splits: Splits, symmetry: Symmetry, seed: int) -> None:
        """Called when the trained weights are in place. A closing fit is kept only if it helps."""
        if self.last_layer is not None:
            readouts = self._fit_last_layer(splits, symmetry, seed)
            self.last_layer.members = readouts[1:]
            self.last_layer.readout = readouts[0] if self.closing_fit else readouts[0, :0]
        if self.closing is None or not self.closing_fit:
            return
        unit, pairs = self.sizes.state, splits.validation
        trained = _Function(self.trained_step, self.dt)
        alone, random = errors([trained, self.closing.random], pairs, unit)
        self.closing.solve(self, splits, symmetry, seed, clean=self.brief_training)
        (closed,) = errors([self], pairs, unit)
        if alone < closed:
            self.closing.mix = self.closing.mix[:0]
        self.network_gain = random / max(min(alone, closed), 1e-300)

    def _fit_last_layer(self, splits: Splits, symmetry: Symmetry, seed: int) -> Tensor:
        """The readout, and then its draws."""
        code, features = self.coordinates, self.own_features
        count = DRAWS if self.settings.get("ensemble") is None else self.ensemble
        if not isinstance(splits, WholeRuns):
            return fit_pairs(features, code, splits, symmetry, self.settings["focus"], count, seed)
        device = code.mean.device
        self.cpu()
        fit = fit_records(features, splits, symmetry, count, seed)
        assert torch.allclose(fit.code.modes, code.modes), "the network read other coordinates"
        self.to(device)
        self.trial = Trial(self._head(fit.untested.readout.to(device)), fit.free_run)
        self.choices = {name: x for name, x in fit.choices.items() if name.endswith("_noise")}
        return torch.stack([branch.readout for branch in fit.branches]).to(device)

    def describe(self) -> dict[str, Any]:
        return self.choices

    def build(self, layout: Layout, system: System | None = None) -> None:
        super().build(layout, system)
        self.coordinates, self.linear, self.sizes = Coordinates(), Branch("concatenation"), Sizes()
        self.closing = self.last_layer = None

    def fit(self, splits: Splits, symmetry: Symmetry, seed: int) -> None:
        if noisy := isinstance(splits, WholeRuns):
            recorded = coordinates_of(splits.train.to("cpu"), symmetry)
            self.coordinates = recorded.delayed(self.layout.delays).to(splits.train.index.device)
        else:
            self.coordinates.fit(splits.train, symmetry, pod=self.settings.get("pod", True))
        code = self.coordinates
        draws = Draws(code.mean, seed, 0)
        samples = Samples.of(splits.train, code, symmetry, 1, draws)
        design, varying = Design(degree=self.settings["degree"]), code.inverse_width > 0
        self.linear.draw(code.mean.new_zeros(2, code.rank, 0), varying, design, draws)
        self.fit_linear(samples, samples.weights(self.settings["focus"]), draws)
        self.usual_speed, typical = samples.usual_speed, splits.train.thinned(2000)
        remainder = typical.after - self._linear_step(typical.before, typical.parameter)
        axes = [0, *range(2, remainder.ndim)]
        for name, values in (("state", typical.before - code.mean), ("remainder", remainder)):
            size = values.square().mean(axes, keepdim=True).sqrt()[0]
            setattr(self.sizes, name, size + (size == 0))
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.network = cast(self.create_network(), torch.float64).to(code.mean.device).eval()
        self.initialize(splits, seed)
        needed = self.closing_fit or self.ensemble
        if needed and not noisy and self.settings.get("random_features") is not False:
            self._begin_closing(splits, symmetry, seed)
            return
        if needed:
            self.last_layer, self.tap = LastLayer(), Tap()
            self.tap.attach(self.network, *self.batch(typical[:3], Action())[:2], draws)
        if len(symmetry) > 1 and not noisy:
            log.info("A small RandONet checks the symmetry, and has no part in the answers.")
            check = RandONet(branch_width=SYMMETRY_WIDTH, ensemble=0)
            check.build(self.layout)
            check.to(code.mean.device).fit(splits, symmetry, seed)

    def initialize(self, splits: Splits, seed: int) -> None:
        """Called on the new network, before the slow parts of the fit."""

    def _begin_closing(self, splits: Splits, symmetry: Symmetry, seed: int) -> None:
        closing = Closing(self.layout, self.ensemble).to(self.coordinates.mean.device)
        self.closing = closing
        closing.begin(splits, symmetry, seed)
        # The members say nothing of how much better than them the network is, so none is claimed.
        self.error_ratio.copy_(closing.random.error_ratio.clamp_min(1.0))
        (left,) = errors([closing.random], splits.validation, self.sizes.remainder)
        self.brief_training = self.closing_fit and left < BEYOND_TRAINING

    def fit_linear(self, samples: Samples, weights: Tensor, draws: Draws) -> None:
        if self.settings["degree"] < 0:
            self.linear.readout = samples.targets.new_zeros(0, samples.targets.shape[1])
            return
        fit = Regression(self.linear.features, samples, weights, draws)
        level = fit.residual or 1e-4
        self.linear.readout = fit.solve(1e-6 * level**2, 0.1 * level**2)

    def restore(self, state: Mapping[str, Tensor]) -> None:
        self.coordinates.modes = state["coordinates.modes"]  # its rank sizes the network
        self.network = cast(self.create_network(), torch.float64).eval()
        if "closing.mix" in state:
            self.closing, prefix = Closing(self.layout, self.ensemble), "closing.random."
            own = {k.removeprefix(prefix): x for k, x in state.items() if k.startswith(prefix)}
            self.closing.random.restore(own)
        if "last_layer.readout" in state:
            self.last_layer, self.tap = LastLayer(), Tap()
        super().restore(state)

    def batch(self, pairs: Pairs, action: Action) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The network's two inputs, its target, and each pair's weight, for an image of pairs."""
        before, after, code = action(pairs.before), action(pairs.after), self.coordinates
        target = (after - self._linear_step(before, pairs.parameter)) / self.sizes.remainder
        speed = code.project(after - before).norm(dim=1) / self.usual_speed
        weights = (2 / (1 + speed)) ** self.settings["focus"]
        return self.network_input(before), code.encode_parameter(pairs.parameter), target, weights

    @property
    def closed(self) -> TimeStepper | None:
        """The step after the closing fit, if there is one."""
        if self.last_layer is not None and len(self.last_layer.readout):
            return self._head(self.last_layer.readout)
        if self.closing is None or not len(self.closing.mix):
            return None
        return Closed(self.closing.random, Added(self, self.closing))

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return (self.closed or self.trained_step)(state, parameter)

    def linearize(self, state: Tensor, parameter: Tensor) -> Tangent:
        if not self._plain:
            return super().linearize(state, parameter)
        closed = self.closed
        return (closed.linearize if closed else self.linearize_trained)(state, parameter)

    def members(self) -> Sequence[TimeStepper]:
        if self.last_layer is not None:
            return [self._head(readout) for readout in self.last_layer.members]
        return () if self.closing is None else self.closing.random.members()

    def reduced(self, symmetry: Symmetry, scale: Tensor) -> Sequence[TimeStepper]:
        closed = self.closed
        if closed is None or not self._plain or self.coordinates.rank < 3:  # three rates are due
            return ()
        if self.closing is None:
            span = Span(self.coordinates, symmetry, scale)
            return [OnSpan(symmetry.impose(head), span) for head in (closed, *self.members())]
        assert isinstance(closed, Closed)
        steppers = self.closing.random.reduced(symmetry, scale)
        return steppers and [Closed(steppers[0], symmetry.impose(closed.added)), *steppers[1:]]

    def trained_step(self, state: Tensor, parameter: Tensor) -> Tensor:
        """The linear part and the network, as training leaves them."""
        states = state.reshape(-1, *self.layout.shape)
        values = parameter.reshape(len(states), -1)
        remainder = self.network(
            self.network_input(states), self.coordinates.encode_parameter(values)
        )
        return (self._linear_step(states, values) + self.sizes.remainder * remainder).reshape(
            state.shape
        )

    @property
    def _plain(self) -> bool:
        """False for a subclass with a step of its own, which only `jvp` can differentiate."""
        return type(self).forward is GradientOperator.forward

    def _head(self, readout: Tensor) -> Head:
        return Head(self.coordinates, self.own_features, readout, self.dt)

    def _linear_step(self, state: Tensor, parameter: Tensor) -> Tensor:
        code = self.coordinates
        return code.decode(self.linear(code.encode(state), code.encode_parameter(parameter)))


class _Function(TimeStepper):
    """A function of state and parameter, in the form that `jvp_tangent` and `errors` take."""

    def __init__(self, step: Callable[[Tensor, Tensor], Tensor], dt: float) -> None:
        super().__init__()
        self.step, self.dt = step, dt

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        return self.step(state, parameter)


def like_weights(network: nn.Module, default: Tensor) -> Tensor:
    """A tensor with the real dtype and the device of the network's weights."""
    return next(network.parameters(), default).real


def cast(module: nn.Module, dtype: torch.dtype) -> nn.Module:
    """Like `module.to(dtype)`, except that complex weights stay complex."""
    paired = torch.complex128 if dtype == torch.float64 else torch.complex64
    for tensor in (*module.parameters(), *module.buffers()):
        if tensor.is_complex() or tensor.is_floating_point():
            tensor.data = tensor.data.to(paired if tensor.is_complex() else dtype)
    return module
