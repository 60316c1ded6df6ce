"""Refine one tile in rounds. Each matches patches anew, and filters an input with less of the noise left in.

The schedule follows Herbreteau and Kervrann's LIChI.
"""

import numpy as np

from denoise_cli.engine.data.image import Image
from denoise_cli.engine.refine.block_matching import BARRED, RUNS_AT_ONCE, Positions, match
from denoise_cli.engine.refine.collaborative_filter import SCRATCH_ROWS, filter_groups
from denoise_cli.engine.refine.patch_grid import Layout, patch_shape
from denoise_cli.engine.refine.schedules import Plan
from denoise_cli.engine.refine.tile_problem import Problem
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.simd import HALF, LANES, aligned, whole_lanes
from denoise_cli.engine.runtime.threads import each

# A group is taken to keep at least this much of its round's share of the noise, however much has gone.
_LEAST_LEFT = 0.6


def run_rounds(problem: Problem, plan: Plan) -> Image:
    spacing = problem.spacing
    reach = [max(round(plan.reach * min(spacing) / step), 1) for step in spacing]
    reach[-1] = -(-reach[-1] // HALF) * HALF
    state = _State(problem, plan, Layout(problem.noisy.shape, reach))
    for turn in range(len(plan.rounds)):
        with progress.part(1 / len(plan.rounds)):
            state.advance(turn)
    return state.layout.view(state.estimate)


class _State:
    def __init__(self, problem: Problem, plan: Plan, layout: Layout) -> None:
        self.problem, self.plan, self.layout = problem, plan, layout
        self.noisy, self.estimate = layout.embed(problem.noisy), layout.embed(problem.guide)
        self.valid = layout.embed(1 if problem.valid is None else problem.valid)
        self.census: dict[tuple[int, ...], tuple[Image, Image, Image]] = {}

    def _census(self, patch: tuple[int, ...]) -> tuple[Image, Image, Image]:
        """For each patch: its valid pixels, each source's energy in them, and its penalty as a match."""
        if patch not in self.census:
            layout = self.layout
            counts, penalty = layout.patch_sums(self.valid, patch), layout.embed(BARRED, BARRED)
            corners = tuple(slice(n - side + 1) for n, side in zip(layout.shape, patch, strict=True))
            layout.view(penalty)[corners][layout.view(counts)[corners] >= np.prod(patch) / 2] = 0
            energies = [
                layout.patch_sums(layout.embed(own) * self.valid, patch)
                for own in self.problem.noise.variances
            ]
            self.census[patch] = counts, np.stack(energies, axis=-1), penalty
        return self.census[patch]

    def advance(self, turn: int) -> None:
        step, share = self.plan.rounds[turn]
        candour = self.plan.candour if turn else 0
        layout, guide = self.layout, self.estimate
        patch = patch_shape(layout.shape, self.problem.spacing, step.pixels)
        residual = self.problem.residual(self.noisy - guide) * self.valid
        noisy, likeness = guide + np.float32(share) * residual, guide + np.float32(share * candour) * residual
        counts, energies, penalty = self._census(patch)
        removed = layout.patch_sums(np.square(residual, out=residual), patch)
        covariances = self.problem.noise.covariances(patch)
        offsets, runs = layout.offsets(patch), layout.runs()
        pixels, lines = offsets.ravel(), offsets[..., 0].ravel()
        padded_runs = np.pad(runs, (0, -runs.size % RUNS_AT_ONCE))
        room = whole_lanes(max(pixels.size, step.members)) ** 2 + 3 * LANES
        totals, weights = np.zeros_like(guide), np.zeros_like(guide)
        batches = layout.references(patch, turn)
        all_references = sum(cell.size for batch in batches for cell in batch)

        def work(cell: Positions) -> None:
            references = cell[counts[cell] > 0]
            groups, sizes = references[:, np.newaxis].repeat(step.members, 1), np.empty_like(references)
            distances = aligned(padded_runs.size * LANES)
            match(likeness, penalty, references, pixels, padded_runs, runs.size, distances, groups, sizes)
            # Where the estimate has taken out less than the noise's energy, the rest is still in it.
            energy = np.einsum("gms->gs", energies.take(groups, axis=0))
            gone = (1 - share) * np.sqrt(removed[groups].sum(axis=1) / energy.sum(axis=1))
            left = np.maximum(share + self.plan.feedback * (1 - gone - share), _LEAST_LEFT * share)
            variances = energy * (step.caution * left * left / counts[groups].sum(axis=1))[:, np.newaxis]
            filter_groups(
                noisy, guide, groups, sizes, variances, covariances, step.mix_patches,
                lines, patch[-1], aligned(SCRATCH_ROWS, room), totals, weights,
            )  # fmt: skip
            progress.advance(cell.size / all_references)

        for batch in batches:
            each(work, batch)
        cover = layout.patch_sums(weights, patch, covering=True)
        np.divide(totals, cover, out=guide, where=cover > 0)
