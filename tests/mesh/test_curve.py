import numpy as np

from pvem.mesh.curve import hilbert_keys


def test_the_curve_steps_from_each_square_to_a_neighbour():
    squares = np.mgrid[:32, :32].reshape(2, -1).T
    keys = hilbert_keys((squares + 0.5) * (1, 3) - 7, np.array([-7, -7]), np.array([32, 96]))
    assert sorted(keys >> 52) == list(range(1024))
    assert (np.abs(np.diff(squares[np.argsort(keys)], axis=0)).sum(axis=1) == 1).all()


def test_a_box_of_no_size_has_one_key():
    assert hilbert_keys(np.ones((2, 2)), np.ones(2), 0.0).tolist() == [0, 0]
