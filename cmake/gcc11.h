/* What GCC 12 added and the kernels use. Older compilers get this before every source file. */

#ifndef __clang__ /* clang-tidy reads GCC's commands */

#define DK_SHUFFLE_MASK(a) __typeof__(((a) < (a))[0]) __attribute__((vector_size(sizeof(a))))

/* The result may not be longer than the operands. */
#define __builtin_shufflevector(a, b, ...)                                                         \
    ((union {                                                                                      \
        __typeof__(a) whole;                                                                       \
        __typeof__((a)[0]) part                                                                    \
            __attribute__((vector_size(sizeof((a)[0]) * sizeof((char[]){__VA_ARGS__}))));          \
        _Static_assert(sizeof((a)[0]) * sizeof((char[]){__VA_ARGS__}) <= sizeof(a), "too long");   \
    }){__builtin_shuffle(a, b, (DK_SHUFFLE_MASK(a)){__VA_ARGS__})})                                \
        .part

#endif
