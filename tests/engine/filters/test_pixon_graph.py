from collections import Counter

import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import label

from denoise_cli.engine.methods.pixon_diffusion.perona_malik import diffuse_graph, diffuse_grid
from denoise_cli.engine.methods.pixon_diffusion.pixon_graph import cluster, cluster_by_level
from tests.engine.scenes import noise


def conductance(difference, edge, exponential):
    return np.exp(-((difference / edge) ** 2) / 2) if exponential else 1 / (1 + (difference / edge) ** 2)


def slow_labels(guide, tolerance, largest):
    labels = np.full(guide.shape, -1)
    for seed in np.ndindex(guide.shape):
        if labels[seed] >= 0:
            continue
        labels[seed], members = labels.max() + 1, [seed]
        for y, x in members:
            for near in ((y, x + 1), (y + 1, x), (y, x - 1), (y - 1, x)):
                free = 0 <= near[0] < guide.shape[0] and 0 <= near[1] < guide.shape[1] and labels[near] < 0
                if free and len(members) < largest and abs(guide[near] - guide[seed]) <= tolerance:
                    labels[near] = labels[seed]
                    members.append(near)
    return labels


def slow_borders(labels):
    pairs = [zip(side[:-1].ravel(), side[1:].ravel(), strict=True) for side in (labels, labels.T)]
    return Counter((min(pair), max(pair)) for side in pairs for pair in side if pair[0] != pair[1])


@pytest.fixture
def guide():
    return ndimage.gaussian_filter(noise((30, 41)), 2)


@pytest.mark.parametrize("exponential", [False, True])
def test_grid_diffusion_matches_its_twin(exponential):
    image = expected = noise((400, 700))
    for _ in range(3):
        padded = np.pad(expected, 1, mode="edge")
        near = np.array([padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]]) - expected
        expected = expected + 0.25 * (near * conductance(near, 1.5, exponential)).sum(axis=0)
    np.testing.assert_allclose(diffuse_grid(image, 1.5, 3, exponential), expected, atol=1e-3)


def test_graph_matches_its_twin(guide):
    graph = cluster(guide, 0.08, 20)
    np.testing.assert_array_equal(graph.labels, slow_labels(guide, np.float32(0.08), 20))
    np.testing.assert_array_equal(graph.areas, np.bincount(graph.labels.ravel()))
    edges = zip(graph.first, graph.second, graph.borders, strict=True)
    assert {(first, second): border for first, second, border in edges} == slow_borders(graph.labels)


def test_pixons_are_connected_large_where_flat_and_small_at_detail():
    image = noise((400, 700))
    image[:, :350] = 0
    graph = cluster(image, 0.1, 16)
    assert label(graph.labels, background=-1, connectivity=1).max() == len(graph.areas) < 0.6 * image.size
    areas = graph.paint(graph.areas)
    assert areas[:, :340].mean() > 12
    assert areas[:, 360:].mean() < 2


@pytest.mark.parametrize("exponential", [False, True])
def test_graph_diffusion_matches_its_twin_and_keeps_the_mean(guide, exponential):
    graph, image = cluster(guide, 0.08, 20), noise(guide.shape, 1) + 5
    levels, expected = graph.means(guide), graph.means(image).astype(float)
    rates = np.zeros((len(levels),) * 2)
    for (one, other), border in slow_borders(graph.labels).items():
        rates[one, other] = rates[other, one] = border * conductance(
            levels[one] - levels[other], 0.1, exponential
        )
    for _ in range(5):
        expected += 0.25 * (rates @ expected - rates.sum(axis=1) * expected) / graph.areas
    values = diffuse_graph(graph, levels, graph.means(image), 0.1, 5, exponential)
    np.testing.assert_allclose(values, expected, atol=1e-3)
    assert graph.paint(values).mean() == pytest.approx(image.mean(), rel=1e-5)


def test_pixons_by_level_are_the_connected_parts_of_a_band_within_a_square():
    guide = np.cumsum(noise((20, 27)), axis=1) / 3
    y, x = np.indices(guide.shape) // 8
    expected = label((np.floor(guide).astype(int) + 50) * 100 + y * 10 + x, connectivity=1)
    labels = cluster_by_level(guide, 1, 8).labels
    pairs = set(zip(labels.flat, expected.flat, strict=True))
    assert len(pairs) == expected.max() == labels.max() + 1
