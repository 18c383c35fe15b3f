#include "base/isa.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

static pthread_once_t detect_once = PTHREAD_ONCE_INIT;
static dk_isa detected = DK_ISA_PORTABLE;
static _Atomic dk_isa limit = DK_ISA_AVX512;

static void detect(void) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
        __builtin_cpu_supports("bmi2"))
        detected = DK_ISA_AVX2;
    if (detected == DK_ISA_AVX2 && __builtin_cpu_supports("avx512f") &&
        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512vl"))
        detected = DK_ISA_AVX512;
#endif
#ifdef DK_SIMDE /* see tests/simde/immintrin.h */
    if (detected == DK_ISA_AVX2)
        detected = DK_ISA_AVX512;
#endif
    const char *wanted = getenv("DARKNIGHT_ISA");
    for (dk_isa isa = DK_ISA_PORTABLE; wanted && isa < DK_ISA_AVX512; isa++)
        if (isa < detected && strcmp(wanted, dk_isa_name(isa)) == 0)
            detected = isa;
}

dk_isa dk_isa_current(void) {
    pthread_once(&detect_once, detect);
    const dk_isa most = limit;
    return detected < most ? detected : most;
}

void dk_isa_limit(dk_isa most) {
    limit = most;
}

const char *dk_isa_name(dk_isa isa) {
    static const char *const names[] = {"portable", "avx2", "avx512"};
    return names[isa];
}
