import numpy as np

from convexflow.numerics.linalg.cholesky import changed_by_rank_one
from convexflow.numerics.linalg.qr import UpdatedQR


def test_updated_qr_follows_its_columns():
    rng = np.random.default_rng(0)
    qr, columns = UpdatedQR(40), []
    for _ in range(400):
        if len(columns) == 40 or (columns and rng.random() < 0.35):
            position = int(rng.integers(len(columns)))
            qr.delete(position)
            del columns[position]
        else:
            columns.append(rng.standard_normal(40))
            qr.append(*qr.split(columns[-1]))
        if columns:
            b = rng.standard_normal(40)
            expected = np.linalg.lstsq(np.transpose(columns), b)[0]
            np.testing.assert_allclose(qr.solve(qr.basis @ b), expected, rtol=1e-8, atol=1e-11)


def test_updated_qr_gives_the_coordinates_of_columns_in_its_span():
    rng = np.random.default_rng(0)
    qr, columns = UpdatedQR(200), rng.standard_normal((160, 200))
    for column in columns:
        qr.append(*qr.split(column))
    for position in (150, 70, 0):
        qr.delete(position)
    shares = rng.standard_normal((157, 5))
    mixed = shares.T @ np.delete(columns, [0, 70, 150], axis=0)
    np.testing.assert_allclose(qr.coordinates(mixed), shares, atol=1e-12)


def test_rank_one_changes_of_a_cholesky_factor():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((9, 6))
    less, more = (np.linalg.cholesky(part.T @ part).T for part in (rows[1:], rows))
    np.testing.assert_allclose(changed_by_rank_one(less, rows[0], 1.0), more, atol=1e-12)
    np.testing.assert_allclose(changed_by_rank_one(more, rows[0], -1.0), less, atol=1e-12)
    assert changed_by_rank_one(np.eye(2), np.array([0.0, 1.0]), -1.0) is None
