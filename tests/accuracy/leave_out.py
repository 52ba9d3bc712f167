"""Variance components from the explicit matrices of their quadratic forms."""

import numpy as np

from .connected_sets import codes


def indicators(column):
    return np.eye(codes(column).max() + 1)[codes(column)]


class DenseComponents:
    """`frame` is the leave-one-out set. Without a `firm`, the workers' effect is alone."""

    def __init__(self, frame, *, firm="firm", controls=(), further=(), weights=None, by="match"):
        self.w = w = np.ones(len(frame)) if weights is None else frame[weights].to_numpy()
        workers = indicators(frame["worker"])
        firms = indicators(frame[firm]) if firm else np.ones((len(frame), 1))
        effects = np.c_[workers, firms]
        known = np.column_stack(
            [
                effects[:, :0],
                *(frame[x] for x in controls),
                *(indicators(frame[f]) for f in further),
            ]
        )
        whole, y = np.sqrt(w)[:, None] * np.c_[effects, known], frame["y"].to_numpy()
        fitted = np.linalg.lstsq(whole, np.sqrt(w) * y, rcond=1e-10)[0]
        y = y - known @ fitted[effects.shape[1] :]
        self.y = np.sqrt(w) * (y - np.average(y, weights=w))
        self.divisor = w.sum() * (1 - 1 / len(w))

        # From the scaled outcome to each row's centred effect, and to the residual.
        solver = np.linalg.pinv(np.sqrt(w)[:, None] * effects, rcond=1e-10)
        maps = workers @ solver[: workers.shape[1]], firms @ solver[workers.shape[1] :]
        self.maps = [each - np.average(each, axis=0, weights=w) for each in maps]
        self.residual_maker = np.eye(len(w)) - np.sqrt(w)[:, None] * effects @ solver
        self.sigma2 = np.sum((self.residual_maker @ self.y) ** 2) / np.trace(self.residual_maker)

        # Orthonormal columns that average the rows of each unit.
        worker, match = codes(frame["worker"]), workers.argmax(1) * len(w) + firms.argmax(1)
        stays = np.array([len(set(match[worker == one])) == 1 for one in worker])
        unit = np.where(stays | (by == "row"), -1 - np.arange(len(w)), match)
        units = np.sqrt(w)[:, None] * (unit[:, None] == np.unique(unit))
        self.units = units / np.linalg.norm(units, axis=0)
        self.is_stayer = stays[units.argmax(0)]
        self.unit_y = self.units.T @ self.y
        self.unit_maker = self.units.T @ self.residual_maker @ self.units
        self.room = np.diag(self.unit_maker)
        self.unit_e = self.unit_maker @ self.unit_y
        self.variances = self.unit_y * self.unit_e / self.room

    def forms(self):
        """B of var(worker), var(firm) and their covariance."""
        alpha, psi = (np.sqrt(self.w / self.divisor)[:, None] * each for each in self.maps)
        return alpha.T @ alpha, psi.T @ psi, (alpha.T @ psi + psi.T @ alpha) / 2

    def unit_forms(self):
        return [self.units.T @ form @ self.units for form in self.forms()]

    def table(self):
        plug_in = np.array([self.y @ form @ self.y for form in self.forms()])
        columns = {
            "plug_in": plug_in,
            "homoskedastic": plug_in - [self.sigma2 * np.trace(form) for form in self.forms()],
            "leave_out": plug_in - [np.diag(form) @ self.variances for form in self.unit_forms()],
        }
        with np.errstate(all="ignore"):
            columns = {
                k: np.r_[v, v[2] / np.sqrt(v[0]) / np.sqrt(v[1])] for k, v in columns.items()
            }
            return columns | {"std_error": self._errors(columns["leave_out"])}

    def _errors(self, leave_out):
        gradients = []
        for form in self.unit_forms():
            tilted = (np.diag(form) / self.room)[:, None] * self.unit_maker
            gradients.append(2 * (form - (tilted + tilted.T) / 2) @ self.unit_y)
        a, b, _, corr = leave_out
        gradients.append([-corr / a / 2, -corr / b / 2, 1 / np.sqrt(a * b)] @ np.array(gradients))
        return np.sqrt(np.array(gradients) ** 2 @ self._smooth_variances())

    def _smooth_variances(self):
        def tents(positions, nodes):
            distances = np.clip(positions, 0, nodes - 1)[:, None] - np.arange(nodes)
            return np.maximum(1 - abs(distances), 0)

        spread = np.diag(self.unit_forms()[1]) * self.divisor
        axes = [tents(self.is_stayer * 1, 2), tents(4 * (1 - self.room), 5)]
        shares = np.einsum("ua,ub,uc->uabc", *axes, tents(np.log2(1 + 1000 * spread) / 2, 16))
        shares = shares.reshape(len(spread), -1)
        shares = shares[:, shares.sum(0) > 0]
        return shares @ (shares.T @ (self.unit_e**2 / self.room) / shares.sum(0))

    def project(self, side, covariates):
        """The coefficients, with an intercept first, and their variances."""
        z = np.c_[np.ones(len(self.w)), covariates]
        has_all = ~np.isnan(z).any(axis=1)
        z, w = z[has_all], self.w[has_all]
        weights = np.linalg.solve(z.T * w @ z, z.T * w) @ self.maps[side][has_all]
        return weights @ self.y, (weights @ self.units) ** 2 @ self.variances
