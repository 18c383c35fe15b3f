#include "base/phase.h"

_Thread_local volatile sig_atomic_t dk_current_phase;
atomic_int dk_unsampled_products;
atomic_int dk_backward_passes;
