"""The linear triangle, against the integrals worked by hand."""

import numpy as np
import pytest

from valleyflow.fem.element import edge_conductances, half_cotangents, lumped
from valleyflow.fem.flow_matrix import incidence
from valleyflow.mesh.triangles import TriangleMesh

NODES = np.array([[0.0, 0], [4, 0], [0, 3], [5, 4]])
MESH = TriangleMesh(NODES, np.array([[0, 1, 2], [1, 3, 2]]))


def test_a_right_triangle_conducts_only_along_its_legs():
    """T cot(a) / 2, with cotangents of 0, 4/3 and 3/4."""
    assert 6 * half_cotangents(MESH)[0] == pytest.approx([0, 4, 2.25])


def test_the_energy_of_a_uniform_gradient_is_exact():
    """h' K h is the integral of T |grad h|^2, over areas of 6 and 9.5."""
    head = NODES @ [0.3, -0.4]
    conductance = edge_conductances(MESH, np.array([[6.0, 1], [2, 1]]))
    energy = (incidence(MESH.edges, 4) @ head) ** 2 @ conductance
    assert energy == pytest.approx([0.25 * (6 * 6 + 2 * 9.5), 0.25 * 15.5])


def test_each_node_gets_a_third_of_its_elements():
    areas = lumped(MESH, 2.0, np.ones((2, 1)))[:, 0]
    assert areas == pytest.approx(4 * np.array([6, 15.5, 15.5, 9.5]) / 3)
