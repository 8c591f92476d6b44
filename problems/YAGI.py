"""A Yagi-Uda antenna of the greatest forward gain, by the method of moments (2 variables a wire).

The application is from R. Fletcher, A New Low Rank Quasi-Newton Update Scheme for Nonlinear
Programming; the model is our own. Thin, perfectly
conducting wires stand parallel to z with their centres on the x axis. The first is the reflector,
the second is fed with 1 V, and forward is +x. The variables are the wires' lengths, then their
positions, in wavelengths. The currents are eliminated: each point costs one dense complex
factorisation, which the adjoint derivatives reuse.

Galerkin's method on Pocklington's equation gives Z i = v, with Z complex symmetric. Both of its
integrals have closed forms, so there is no quadrature:

    Z = j eta / (4 pi) T F T'
    F(z, d) = (j / 2) [exp(jkz) E1(jk(R + z)) + exp(-jkz) E1(jk(R - z))],   R^2 = z^2 + d^2

E1 is the exponential integral. F has an entry for each pair of nodes, z apart along the wires and d
across them, where d^2 is the squared spacing plus the squared radius. T applies the stencil
(1, -2 cos kh, 1) / sin kh along each wire, whose segments have the length h.

At the azimuth phi the far field is s = b'i, where b is tan(kh / 2) exp(jkx cos phi) on a wire at x.
The gain is eta |s|^2 / (pi Re y), with y = v'i the feed admittance. With the adjoint Z a = b,
ds = db'i - a' dZ i and dy = -i' dZ i, and no dZ is ever formed.
"""

import threading
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lu_factor, lu_solve
from scipy.special import sici

from filterqn import InputError, Problem

K = 2 * np.pi  # the wavenumber, as lengths are in wavelengths
ETA = 376.730313  # the impedance of free space, in ohms
RADIUS = 0.0025
# The least, starting and greatest length. The gain hardly depends on the driven wire's length, so
# its bounds keep it near resonance, where it can be matched to a cable.
REFLECTOR = 0.45, 0.49, 0.55
DRIVEN = 0.45, 0.47, 0.49
DIRECTOR = 0.38, 0.41, 0.47
SPACINGS = 0.15, 0.45
BOOM_PER_SPACING = 0.3
AZIMUTHS = np.radians([0, 135, 150, 165, 180])  # forward, then the guarded rear directions
MAX_UNKNOWNS_PER_WIRE = 75  # beyond this a segment can be shorter than the wire is thick
MAX_NODES = 5000  # on all the wires; the dense tables then take gigabytes
OPTIMA = {(5, 31, 20): 12.5063629}  # by wires, unknowns and front_to_back


class Antenna:
    """The currents on one antenna, and what follows from them.

    Each wire has `unknowns` + 1 equal segments of length h, and a piecewise sinusoid of current
    on each inner node. Galerkin's matrix is then j eta / (4 pi) T F T', where F is a closed form
    for each pair of nodes and T takes a second difference along each wire.
    """

    def __init__(self, x: ArrayLike, unknowns: int = 31, radius: float = RADIUS) -> None:
        self.x = np.array(x, float)
        lengths, self.positions = self.x.reshape(2, -1)
        wires = lengths.size
        self._stations = np.linspace(-0.5, 0.5, unknowns + 2)  # the nodes of a wire of length 1
        self._z = np.outer(lengths, self._stations)
        self._kh = K * lengths / (unknowns + 1)
        self._kh_by_length = K / (unknowns + 1)
        self._tabulate_kernel(radius)

        half = self._difference(self._F.reshape(wires, unknowns + 2, -1))
        half = half.reshape(wires * unknowns, wires, unknowns + 2).transpose(1, 2, 0)
        matrix = 1j * ETA / (4 * np.pi) * self._difference(half).reshape(wires * unknowns, -1)
        self._factors = lu_factor(matrix, overwrite_a=True, check_finite=False)

        feed = min(1, wires - 1), unknowns // 2  # a lone wire is a dipole
        voltages = np.zeros((wires, unknowns, 1), complex)
        voltages[feed] = 1
        self.currents = self._solve(voltages)[:, :, 0]
        self.admittance = self.currents[feed]
        self.gains = self.gain(AZIMUTHS)
        self._gain_derivatives: np.ndarray | None = None

    @property
    def impedance(self) -> complex:
        """The impedance at the feed, in ohms."""
        return complex(1 / self.admittance)

    def gain(self, azimuth: ArrayLike = 0.0, elevation: ArrayLike = 0.0) -> np.ndarray:
        """The gain over an isotropic radiator, as a ratio. Elevation is towards the wires' tips."""
        azimuth, elevation = np.broadcast_arrays(azimuth, elevation)
        along = np.sin(elevation)[..., None]
        forward = (np.cos(elevation) * np.cos(azimuth))[..., None]
        kh = self._kh
        # (cos(kh along) - cos kh) / (sin kh cos elevation), without its 0 / 0 along the wires.
        element = np.sinc(kh * (1 + along) / (2 * np.pi)) * np.sinc(kh * (1 - along) / (2 * np.pi))
        element *= kh**2 / (2 * np.sin(kh)) * np.cos(elevation)[..., None]
        moments = np.sum(self.currents * np.exp(1j * K * self._z[:, 1:-1] * along[..., None]), -1)
        field = np.sum(element * moments * np.exp(1j * K * self.positions * forward), -1)
        return ETA / np.pi * np.abs(field) ** 2 / self.admittance.real

    @property
    def gain_derivatives(self) -> np.ndarray:
        """The gradients of `gains`, in rows."""
        # Not functools.cached_property, whose lock stalls other threads before Python 3.12.
        if self._gain_derivatives is None:
            self._gain_derivatives = self._differentiate_gains()
        return self._gain_derivatives

    def _differentiate_gains(self) -> np.ndarray:
        """By adjoints: one solve with the factors for each direction."""
        # At no elevation the field is linear in the currents, with one weight to a wire.
        phases = 1j * K * np.cos(AZIMUTHS)
        weights = np.tan(self._kh / 2)[:, None] * np.exp(np.outer(self.positions, phases))
        shares = weights * self.currents.sum(axis=1, keepdims=True)
        field = shares.sum(axis=0)
        by_length = shares * (self._kh_by_length / np.sin(self._kh))[:, None]
        direct = np.vstack([by_length, shares * phases])

        # The matrix is symmetric, so the currents are the admittance's own adjoint.
        adjoints = self._solve(np.repeat(weights[:, None], self.currents.shape[1], axis=1))
        indirect = -self._matrix_derivatives(np.dstack([self.currents, adjoints]))
        d_conductance, d_field = indirect[:, :1].real, direct + indirect[:, 1:]
        d_intensity = 2 * ETA / np.pi * (field.conj() * d_field).real
        return ((d_intensity - self.gains * d_conductance) / self.admittance.real).T

    def _tabulate_kernel(self, radius: float) -> None:
        """F for every pair of nodes, where F'' + k^2 F = k exp(-jkR) / R along a wire."""
        wires, nodes = self._z.shape
        self._apart = np.subtract.outer(self.positions, self.positions)[:, None, :, None]
        # With the radius in every distance, not just a wire's own, no current has negative power.
        self._across2 = self._apart**2 + radius**2
        z = np.subtract.outer(self._z, self._z)
        self._R = np.sqrt(self._across2 + z**2)
        far = self._R + np.abs(z)
        si, ci = sici(K * np.where(z > 0, far, self._across2 / far))  # R + z, without cancellation
        wave = np.exp(1j * K * self._z)
        self._wave = (1j * (si - np.pi / 2) - ci) * np.multiply.outer(wave, wave.conj())
        # The wave that runs the other way is the same table with the two nodes exchanged.
        self._wave = self._wave.reshape(wires * nodes, -1)
        self._F = 0.5j * (self._wave + self._wave.T)

    def _difference(self, nodal: np.ndarray) -> np.ndarray:
        """T times an array indexed by wire, node and column."""
        kh = self._kh[:, None, None]
        return (nodal[:, :-2] + nodal[:, 2:] - 2 * np.cos(kh) * nodal[:, 1:-1]) / np.sin(kh)

    def _solve(self, right: np.ndarray) -> np.ndarray:
        flat = right.reshape(-1, right.shape[-1])
        return lu_solve(self._factors, flat, check_finite=False).reshape(right.shape)

    def _matrix_derivatives(self, vectors: np.ndarray) -> np.ndarray:
        """The gradient of v'Z i for each column v, the first of which is the currents i.

        No derivative of Z is formed: all that is needed are products with three tables.
        """
        kh = self._kh[:, None, None]
        padded = np.pad(vectors, ((0, 0), (2, 2), (0, 0)))
        q = self._difference(padded)  # T'v
        dq = self._kh_by_length * (2 * padded[:, 1:-1] - q / np.tan(kh))

        def paired(left: np.ndarray, table: np.ndarray) -> np.ndarray:
            """Each wire's rows of left_v' table q_i + left_i' table q_v."""
            right = (table.reshape(self._F.shape) @ q.reshape(-1, q.shape[-1])).reshape(q.shape)
            return np.sum(left * right[..., :1] + left[..., :1] * right, axis=1)

        F_by_z = -K / 2 * (self._wave - self._wave.T)
        by_length = paired(dq, self._F) + paired(q * self._stations[:, None], F_by_z)
        by_position = paired(q, -1j * self._apart / self._across2 * np.exp(-1j * K * self._R))
        return 1j * ETA / (4 * np.pi) * np.vstack([by_length, by_position])


class Design:
    """The objective and constraints, which share the antenna of the latest point."""

    def __init__(self, wires: int, unknowns: int) -> None:
        self.wires, self.unknowns = wires, unknowns
        positions = np.eye(2 * wires)[wires:]
        self.spans = np.vstack([np.diff(positions, axis=0), positions[-1] - positions[0]])
        self._latest = threading.local()  # solves in other threads are at other points

    def __reduce__(self) -> tuple:
        return Design, (self.wires, self.unknowns)

    def antenna(self, x: ArrayLike) -> Antenna:
        """The antenna at x, with its `currents`, `impedance` and `gain(azimuth, elevation)`."""
        antenna = getattr(self._latest, "antenna", None)
        if antenna is None or not np.array_equal(antenna.x, x):
            if np.shape(x) != (2 * self.wires,):
                raise InputError(f"x must have shape ({2 * self.wires},), not {np.shape(x)}")
            antenna = self._latest.antenna = Antenna(x, self.unknowns)
        return antenna

    def objective(self, x: np.ndarray) -> float:
        """The forward gain in dBi."""
        return 10 * np.log10(self.antenna(x).gains[0])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        antenna = self.antenna(x)
        return 10 / np.log(10) * antenna.gain_derivatives[0] / antenna.gains[0]

    def constraints(self, x: np.ndarray) -> np.ndarray:
        """The spacings, the boom, and the rear gains in percent of the forward gain.

        In decibels a rear gain would have a pole at each null of the pattern.
        """
        gains = self.antenna(x).gains
        return np.concatenate([self.spans @ x, 100 * gains[1:] / gains[0]])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        antenna = self.antenna(x)
        gains, derivatives = antenna.gains, antenna.gain_derivatives
        rear = derivatives[1:] - np.outer(gains[1:] / gains[0], derivatives[0])
        return np.vstack([self.spans, 100 * rear / gains[0]])


def problem(wires: int = 5, unknowns: int = 31, front_to_back: float | None = None) -> Problem:
    """`unknowns` counts the currents on each wire, and `front_to_back` is a floor in decibels.

    The floor is by default 4 dB a wire, up to 20 dB. The problem's `antenna(x)` analyses a design.
    """
    if not (isinstance(wires, Real) and wires >= 2 and wires % 1 == 0):
        raise InputError(f"wires must be a whole number, at least 2, not {wires!r}")
    odd = range(1, MAX_UNKNOWNS_PER_WIRE + 1, 2)  # the feed needs a node at the centre
    if unknowns is True or not (isinstance(unknowns, Real) and unknowns in odd):
        raise InputError(f"unknowns must be an odd number from 1 to {odd[-1]}, not {unknowns!r}")
    wires, unknowns = int(wires), int(unknowns)
    if wires * (unknowns + 2) > MAX_NODES:
        most = MAX_NODES // (unknowns + 2)
        raise InputError(f"wires must be at most {most} with {unknowns} unknowns each, not {wires}")
    if front_to_back is None:
        front_to_back = min(4 * wires, 20)
    if not (isinstance(front_to_back, Real) and 0 <= front_to_back <= 60):
        raise InputError(f"front_to_back must be from 0 to 60 decibels, not {front_to_back!r}")

    design = Design(wires, unknowns)
    shortest, start, longest = np.transpose([REFLECTOR, DRIVEN] + [DIRECTOR] * (wires - 2))
    boom = BOOM_PER_SPACING * (wires - 1)
    rear = [f"rear{angle:.0f}" for angle in np.degrees(AZIMUTHS[1:])]
    numbers = range(1, wires + 1)
    yagi = Problem(
        design.objective,
        x0=[*start, 0, *(0.2 + BOOM_PER_SPACING * np.arange(wires - 1))],
        gradient=design.gradient,
        constraints=design.constraints,
        jacobian=design.jacobian,
        lb=[*shortest] + [0] * wires,
        ub=[*longest, 0] + [np.inf] * (wires - 1),  # the reflector is the origin
        cl=[SPACINGS[0]] * (wires - 1) + [-np.inf] * (1 + len(rear)),
        cu=[SPACINGS[1]] * (wires - 1) + [boom] + [100 * 10 ** (-front_to_back / 10)] * len(rear),
        linear=list(range(wires)),
        maximize=True,
        name="YAGI",
        variable_names=[f"{kind}{i}" for kind in ("length", "position") for i in numbers],
        constraint_names=[*(f"spacing{i}" for i in numbers[:-1]), "boom", *rear],
        optimum=OPTIMA.get((wires, unknowns, front_to_back)),
    )
    yagi.antenna = design.antenna
    return yagi
