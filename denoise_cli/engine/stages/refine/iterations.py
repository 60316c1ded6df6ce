"""Refine one tile in rounds. Each matches patches anew, and filters an input with less of the noise left in.

The schedule follows Herbreteau and Kervrann's LIChI.
"""

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.simd import HALF, LANES, aligned, whole_lanes
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.stages.refine.block_matching import EXCLUDED, Positions, match, scratch_for, stacked
from denoise_cli.engine.stages.refine.collaborative_filter import SCRATCH_ROWS, filter_groups
from denoise_cli.engine.stages.refine.patch_grid import PatchGrid, patch_shape
from denoise_cli.engine.stages.refine.schedules import Schedule
from denoise_cli.engine.stages.refine.tile_problem import TileProblem

# A group is taken to keep at least this much of its round's share of the noise, however much has gone.
_LEAST_LEFT = 0.6


def iterate(problem: TileProblem, schedule: Schedule) -> Array:
    spacing = problem.spacing
    reach = [max(round(schedule.reach * min(spacing) / step), 1) for step in spacing]
    reach[-1] = -(-reach[-1] // HALF) * HALF
    state = _State(problem, schedule, PatchGrid(problem.noisy.shape, reach))
    for iteration in range(len(schedule.rounds)):
        with progress.part(1 / len(schedule.rounds)):
            state.advance(iteration)
    return state.layout.view(state.estimate)


class _State:
    def __init__(self, problem: TileProblem, schedule: Schedule, layout: PatchGrid) -> None:
        self.problem, self.schedule, self.layout = problem, schedule, layout
        self.noisy, self.estimate = layout.embed(problem.noisy), layout.embed(problem.guide)
        self.valid = layout.embed(1 if problem.valid is None else problem.valid)
        self.runs = layout.runs()
        self.stacks = stacked(self.runs, int(layout.strides[-2]))
        self.patch_statistics: dict[tuple[int, ...], tuple[Array, Array, Array]] = {}

    def _patch_statistics(self, patch: tuple[int, ...]) -> tuple[Array, Array, Array]:
        """For each patch: its valid pixels, each source's energy in them, and its penalty as a match."""
        if patch not in self.patch_statistics:
            layout = self.layout
            counts, penalty = layout.patch_sums(self.valid, patch), layout.embed(EXCLUDED, EXCLUDED)
            corners = tuple(slice(n - side + 1) for n, side in zip(layout.shape, patch, strict=True))
            layout.view(penalty)[corners][layout.view(counts)[corners] >= np.prod(patch) / 2] = 0
            energies = [
                layout.patch_sums(layout.embed(own) * self.valid, patch)
                for own in self.problem.noise.variances
            ]
            self.patch_statistics[patch] = counts, np.stack(energies, axis=-1), penalty
        return self.patch_statistics[patch]

    def advance(self, iteration: int) -> None:
        step, share = self.schedule.rounds[iteration]
        match_noise_fraction = self.schedule.match_noise_fraction if iteration else 0
        layout, guide = self.layout, self.estimate
        patch = patch_shape(layout.shape, self.problem.spacing, step.pixels)
        residual = self.problem.residual(self.noisy - guide) * self.valid
        noisy, matching = (
            guide + np.float32(share) * residual,
            guide + np.float32(share * match_noise_fraction) * residual,
        )
        counts, energies, penalty = self._patch_statistics(patch)
        removed = layout.patch_sums(np.square(residual, out=residual), patch)
        covariances = self.problem.noise.covariances(patch)
        offsets, pitch = layout.offsets(patch), int(layout.strides[-2])
        lines, columns = offsets[..., 0].ravel(), offsets[..., 0, :].ravel()
        room = whole_lanes(max(offsets.size, step.members)) ** 2 + 3 * LANES
        totals, weights = np.zeros_like(guide), np.zeros_like(guide)
        batches = layout.references(patch, iteration, self.problem.through)
        all_references = sum(cell.size for batch in batches for cell in batch)

        def work(cell: Positions) -> None:
            references = cell[counts[cell] > 0]
            groups, sizes = references[:, np.newaxis].repeat(step.members, 1), np.empty_like(references)
            match(
                matching, penalty, references, columns, patch[-2], pitch, self.runs, self.stacks,
                scratch_for(self.runs), groups, sizes,
            )  # fmt: skip
            # Where the residual has less than the noise's energy, the rest is still in the estimate.
            energy = np.einsum("gms->gs", energies.take(groups, axis=0))
            lost, count = (own.take(groups) @ np.ones(step.members, np.float32) for own in (removed, counts))
            gone = (1 - share) * np.sqrt(lost / energy.sum(axis=1))
            left = np.maximum(share + self.schedule.feedback * (1 - gone - share), _LEAST_LEFT * share)
            variances = energy * (step.variance_scale * left * left / count)[:, np.newaxis]
            filter_groups(
                noisy, guide, groups, sizes, variances, covariances, step.mix_patches,
                lines, patch[-1], aligned(SCRATCH_ROWS, room), totals, weights,
            )  # fmt: skip
            progress.advance(cell.size / all_references)

        for batch in batches:
            each(work, batch)
        cover = layout.patch_sums(weights, patch, covering=True)
        np.divide(totals, cover, out=guide, where=cover > 0)
