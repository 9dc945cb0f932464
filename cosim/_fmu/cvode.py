"""CVode, from the SUNDIALS libraries that FMPy ships.

FMPy's own wrapper integrates past the end of a step, cannot hear of a failed call, and does not
free its vectors, which adds up over thousands of scenarios.
"""

from collections.abc import Callable
from ctypes import CFUNCTYPE, byref, c_char_p, c_double, c_int, c_int64, c_void_p
from typing import Any

import numpy as np
from fmpy.sundials import libraries
from fmpy.sundials.sundials_types import SUN_COMM_NULL, SUNComm

from cosim._fmu.instance import InstanceError
from neuralpi.common.arrays import Array

_P, _D, _I = c_void_p, c_double, c_int
_BDF, _ONE_STEP, _ROOT_RETURN, _RECOVERABLE = 2, 2, 2, 1
_Callback = CFUNCTYPE(_I, _D, _P, _P, _P)
_ErrorHandler = CFUNCTYPE(None, _I, c_char_p, c_char_p, c_char_p, _I, _P, _P)

Evaluate = Callable[[float, int, int], None]
"""Called with the time, the address of the states, and the address to write the result to."""


def _bound(library: str, name: str, result: Any, *arguments: Any) -> Any:
    # Indexing makes a new function object, which leaves FMPy's argument types as they are.
    function = getattr(libraries, f"sundials_{library}")[name]
    function.restype, function.argtypes = result, arguments
    return function


_new_context = _bound("core", "SUNContext_Create", _I, SUNComm, _P)
_clear_handlers = _bound("core", "SUNContext_ClearErrHandlers", _I, _P)
_push_handler = _bound("core", "SUNContext_PushErrHandler", _I, _P, _ErrorHandler, _P)
_free_context = _bound("core", "SUNContext_Free", _I, _P)
_wrap_vector = _bound("nvecserial", "N_VMake_Serial", _P, c_int64, _P, _P)
_vector_data = _bound("nvecserial", "N_VGetArrayPointer_Serial", _P, _P)
_free_vector = _bound("nvecserial", "N_VDestroy_Serial", None, _P)
_new_matrix = _bound("sunmatrixdense", "SUNDenseMatrix", _P, c_int64, c_int64, _P)
_free_matrix = _bound("sunmatrixdense", "SUNMatDestroy_Dense", None, _P)
_new_linear = _bound("sunlinsoldense", "SUNLinSol_Dense", _P, _P, _P, _P)
_free_linear = _bound("sunlinsoldense", "SUNLinSolFree_Dense", _I, _P)
_create = _bound("cvode", "CVodeCreate", _P, _I, _P)
_init = _bound("cvode", "CVodeInit", _I, _P, _Callback, _D, _P)
_reinit = _bound("cvode", "CVodeReInit", _I, _P, _D, _P)
_set_tolerances = _bound("cvode", "CVodeSVtolerances", _I, _P, _D, _P)
_set_roots = _bound("cvode", "CVodeRootInit", _I, _P, _I, _Callback)
_set_linear = _bound("cvode", "CVodeSetLinearSolver", _I, _P, _P, _P)
_set_stop_time = _bound("cvode", "CVodeSetStopTime", _I, _P, _D)
_allow_zero_roots = _bound("cvode", "CVodeSetNoInactiveRootWarn", _I, _P)
_step = _bound("cvode", "CVode", _I, _P, _D, _P, _P, _I)
_free = _bound("cvode", "CVodeFree", None, _P)


class Cvode:
    """Integrates `states` in place by BDF. `scales` is the nominal size of each."""

    def __init__(
        self, size: int, derivatives: Evaluate, roots: int, indicators: Evaluate, tolerance: float
    ) -> None:
        self.states: Array = np.zeros(size)
        self.scales: Array = np.ones(size)
        self._absolute, self._tolerance = np.ones(size), tolerance
        self._error: Exception | None = None
        self._message = ""
        self._callbacks: list[Any] = [
            _Callback(self._guarded(derivatives, is_vector=True)),
            _Callback(self._guarded(indicators, is_vector=False)),
            _ErrorHandler(self._remember),
        ]
        self._context = context = c_void_p()
        _new_context(SUN_COMM_NULL, byref(context))
        _clear_handlers(context)
        _push_handler(context, self._callbacks[2], None)
        self._vectors = [
            _wrap_vector(size, array.ctypes.data, context)
            for array in (self.states, self._absolute)
        ]
        self._matrix = _new_matrix(size, size, context)
        self._linear = _new_linear(self._vectors[0], self._matrix, context)
        self._memory = c_void_p(_create(_BDF, context))
        self._check(_init(self._memory, self._callbacks[0], 0.0, self._vectors[0]))
        self._check(_set_roots(self._memory, roots, self._callbacks[1]))
        self._check(_set_linear(self._memory, self._linear, self._matrix))
        _allow_zero_roots(self._memory)

    def restart(self, time: float) -> None:
        """Forget the past, as is needed after any jump in an input or a state."""
        self._absolute[:] = self._tolerance * np.where(self.scales > 0, self.scales, 1.0)
        self._check(_reinit(self._memory, time, self._vectors[0]))
        self._check(_set_tolerances(self._memory, self._tolerance, self._vectors[1]))

    def step(self, stop: float) -> tuple[float, bool]:
        """Take one step, never beyond `stop`. Returns the time, and whether a root ended it."""
        reached, self._error = c_double(), None
        self._check(_set_stop_time(self._memory, stop))
        flag = _step(self._memory, stop, self._vectors[0], byref(reached), _ONE_STEP)
        self._check(flag)
        return reached.value, flag == _ROOT_RETURN

    def free(self) -> None:
        _free(byref(self._memory))
        _free_linear(self._linear)
        _free_matrix(self._matrix)
        for vector in self._vectors:
            _free_vector(vector)
        _free_context(byref(self._context))
        self._callbacks.clear()

    def _guarded(self, evaluate: Evaluate, is_vector: bool) -> Callable[..., int]:
        """An exception cannot pass through C. After a discard, CVode tries a shorter step."""

        def callback(time: float, states: int, result: int, _data: int) -> int:
            try:
                evaluate(time, _vector_data(states), _vector_data(result) if is_vector else result)
            except Exception as error:
                self._error = error
                return _RECOVERABLE if isinstance(error, InstanceError) and error.may_retry else -1
            return 0

        return callback

    def _remember(self, _line: int, _function: bytes, _file: bytes, text: bytes, *_: Any) -> None:
        self._message = " ".join((text or b"").decode(errors="replace").split()).rstrip(".")

    def _check(self, flag: int) -> None:
        if flag < 0:
            raise self._error or InstanceError(f"could not be integrated (CVode: {self._message})")
