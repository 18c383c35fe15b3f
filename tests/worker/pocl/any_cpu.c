/* PoCL 1.8 compiles nothing on a CPU that its LLVM 11 does not know, such as AMD's since Zen 3. The
 * tests load this library in its place. It brings PoCL along, and answers before LLVM can. */
#include <string.h>

typedef struct llvm_string {
    const char *text;
    size_t length;
} llvm_string;

__attribute__((visibility("default"))) llvm_string
host_cpu_name(void) __asm__("_ZN4llvm3sys14getHostCPUNameEv");

/* PoCL picks its built-in functions by the CPU's features, and the two must agree. */
llvm_string host_cpu_name(void) {
    const char *name = __builtin_cpu_supports("avx512f") ? "skylake-avx512"
                       : __builtin_cpu_supports("avx2")  ? "haswell"
                                                         : "x86-64";
    return (llvm_string){name, strlen(name)};
}
