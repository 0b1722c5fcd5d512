"""A sample's curve at fixed coefficients, evaluated for many draws of each group's effects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from qmixed import threads
from qmixed.kernels import curve_chains
from qmixed.kernels.lanes import WIDTH, aligned_zeros
from qmixed.records import FloatArray, IntArray, Rows, Sample
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve

T = TypeVar("T")
# Rows times chains in a register, so that all registers stay in the first cache.
_REGISTER_CELLS = 384
# A thread's share at a time: enough to outweigh the calls from Python, and within the second cache.
_BLOCK_ROWS = 12_500
_NO_CODE = np.empty((0, 6), np.int64)


def _register_size(width: int) -> int:
    return max(_REGISTER_CELLS // width, 1) * width


@dataclass(frozen=True)
class Block:
    """A run of `groups` with their rows; `design` is X beside Z, and `offsets` begins at zero."""

    groups: slice
    y: FloatArray
    rows: Rows
    design: FloatArray
    offsets: IntArray


def split(sample: Sample) -> list[Block]:
    """Split the sample into blocks, by the data alone."""
    blocks = []
    for first, stop in threads.group_blocks(sample.group_offsets, _BLOCK_ROWS):
        offsets = sample.group_offsets[first : stop + 1]
        own = slice(offsets[0], offsets[-1])
        rows = sample.rows.take(own)
        design = np.ascontiguousarray(np.column_stack([rows.X, rows.Z]))
        blocks.append(Block(slice(first, stop), sample.y[own].copy(), rows, design, offsets - offsets[0]))
    return blocks


class BlockCurve:
    """The curve on one block, for the effects ``root @ states``; states have shape (groups, q, chains).

    A curve without a program, such as the caller's own function, is evaluated by numpy. Only the first
    `n_chains` chains count; the rest fill the last vector.
    """

    def __init__(
        self, block: Block, model: MixedCurve, tau: float, beta: FloatArray, root: FloatArray
    ) -> None:
        self.groups, self._block, self._model, self._tau, self._root = block.groups, block, model, tau, root
        self._parameters = model.parameters(block.rows, beta)
        self._program = model.curve.program(tuple(model.random_owners.tolist()))
        inputs: Sequence[FloatArray | float] = curve_chains.FIRST_INPUTS
        if self._program is not None:
            inputs = model.curve.apply(self._program.inputs, self._parameters, block.rows.covariates)
        self._inputs = np.empty((len(inputs), len(block.y)))
        for position, values in enumerate(inputs):
            self._inputs[position] = values
        # The program multiplies out brackets, which is wrong for an infinite part, such as the log of dose 0.
        if not np.isfinite(self._inputs).all():
            self._program = None

    def _source(
        self, states: FloatArray, n_chains: int, derivatives: bool, by_numpy: bool = False
    ) -> tuple[IntArray, IntArray, FloatArray, FloatArray, FloatArray, FloatArray, IntArray, FloatArray]:
        """Return the first arguments of the kernels."""
        block, program = self._block, self._program
        if program is None or by_numpy:
            registers = self._evaluate(states, n_chains, derivatives)
            code, outputs = _NO_CODE, np.array([(k, 1, 0) for k in range(len(registers))])
        else:
            code, outputs = program.code[: None if derivatives else program.value_length], program.outputs
            registers = aligned_zeros(len(code) * _register_size(states.shape[2])).reshape(len(code), -1)
        return code, outputs, registers, self._inputs, block.y, block.design, block.offsets, self._root

    def _evaluate(self, states: FloatArray, n_chains: int, derivatives: bool) -> FloatArray:
        """Return the registers of the value and, if wanted, of the derivatives."""
        curve, rows, parameters = self._model.curve, self._block.rows, list(self._parameters)
        effects = np.tensordot(self._root, states[:, :, :n_chains], (1, 1)).swapaxes(1, 2)
        for column, owner in enumerate(self._model.random_owners):
            spread = np.repeat(effects[column], np.diff(self._block.offsets), axis=1)
            spread *= rows.Z[:, column]
            spread += parameters[owner]
            parameters[owner] = spread
        registers = np.zeros((1 + derivatives * len(parameters), len(rows.Z), states.shape[2]))
        registers[0, :, :n_chains] = curve.value(parameters, rows.covariates).T
        if derivatives:
            registers[1:, :, :n_chains] = curve.gradient(parameters, rows.covariates).swapaxes(1, 2)
        return registers.reshape(len(registers), -1)

    def losses(self, states: FloatArray, n_chains: int) -> FloatArray:
        """Return the check loss of each of `states`, shape (groups, chains); infinite where the curve is."""
        losses = np.zeros((len(states), states.shape[2]))
        curve_chains.group_losses(*self._source(states, n_chains, False), states, self._tau, losses)
        return losses

    def derivatives(
        self, states: FloatArray, shares: FloatArray, scale: float, curved: bool
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the results of `curve_chains.group_scores`; the last is empty unless `curved`."""
        owners = np.concatenate([self._model.fixed_owners, self._model.random_owners])
        (m, q, width), k, s = states.shape, len(owners), len(self._parameters)
        work = aligned_zeros(_register_size(width) + (s + 1) * s * WIDTH)
        # A formula can give inf / inf or 0 * log(0) where the derivative is plain; numpy's route mends that.
        for by_numpy in (False, True):
            sums = np.zeros((m, k - q)), np.zeros(states.shape), np.zeros((curved * m, k, k))
            source = self._source(states, int(np.count_nonzero(shares)), True, by_numpy)
            curve_chains.group_scores(*source, states, self._tau, scale, owners, shares, work, *sums)
            if np.isfinite(sums[0].sum()):
                break
        return sums


class ChainCurve:
    """The curve at the coefficients `beta`, with effects of covariance ``root @ root.T``, block by block."""

    def __init__(
        self, blocks: list[Block], model: MixedCurve, tau: float, beta: FloatArray, root: FloatArray
    ) -> None:
        self.model, self.tau, self.beta, self.root = model, tau, beta, np.ascontiguousarray(root)
        self._blocks, self._runs = blocks, [(k, k + 1) for k in range(len(blocks))]
        self._parts = threads.map_blocks(
            lambda k, _: BlockCurve(blocks[k], model, tau, beta, self.root), self._runs
        )

    def moved(self, beta_move: FloatArray, root_move: FloatArray) -> ChainCurve:
        """Return the curve with these added to `beta` and `root`."""
        return ChainCurve(self._blocks, self.model, self.tau, self.beta + beta_move, self.root + root_move)

    def map(self, work: Callable[[BlockCurve], T]) -> list[T]:
        """Do `work` on each block, in threads."""
        return threads.map_blocks(lambda k, _: work(self._parts[k]), self._runs)

    def gather(self, work: Callable[[BlockCurve], tuple[FloatArray, ...]]) -> tuple[FloatArray, ...]:
        """Do `work` on each block, and join each of its results along the first axis."""
        parts = self.map(work)
        return parts[0] if len(parts) == 1 else tuple(map(np.concatenate, zip(*parts, strict=True)))

    def losses(self, states: FloatArray, n_chains: int) -> FloatArray:
        """Return `BlockCurve.losses` for all the groups."""
        return self.gather(lambda part: (part.losses(states[part.groups], n_chains),))[0]
