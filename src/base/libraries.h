/* Libraries that only some commands need. A module links to them, and gives the program a table of
 * their functions. FUNCTIONS(X) applies X to the name of each.
 *
 * A header says DK_DECLARE_LIBRARIES(NAME, FUNCTIONS), and the file that dk_libraries names in
 * CMake says DK_DEFINE_LIBRARIES(NAME, FUNCTIONS). Once dk_NAME_load() has succeeded, on any
 * thread, dk_NAME->function(...) calls a function. */
#ifndef DK_BASE_LIBRARIES_H
#define DK_BASE_LIBRARIES_H

#include "base/status.h"

typedef struct dk_libraries_header {
    int version;
    const char *names; /* of the functions, so that a module of another release is refused */
} dk_libraries_header;

#define DK_LIBRARIES_VERSION 1

DK_MUST_USE dk_status dk_libraries_load(const char *module, const char *names, void **table);

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are names
#define DK_LIBRARY_FIELD(function) __typeof__(function) *function;
#define DK_LIBRARY_ENTRY(function) , function
#define DK_LIBRARY_NAME(function) #function " "

#define DK_DECLARE_LIBRARIES(name, FUNCTIONS)                                                      \
    typedef struct dk_##name##_table {                                                             \
        dk_libraries_header header;                                                                \
        FUNCTIONS(DK_LIBRARY_FIELD)                                                                \
    } dk_##name##_table;                                                                           \
    extern const dk_##name##_table *_Atomic dk_##name;                                             \
    DK_MUST_USE dk_status dk_##name##_load(void)

#ifdef DK_IN_MODULE
#define DK_DEFINE_LIBRARIES(name, FUNCTIONS)                                                       \
    DK_API const dk_##name##_table dk_libraries = {                                                \
        {DK_LIBRARIES_VERSION, FUNCTIONS(DK_LIBRARY_NAME)} FUNCTIONS(DK_LIBRARY_ENTRY)}
#else
#define DK_DEFINE_LIBRARIES(name, FUNCTIONS)                                                       \
    dk_status dk_##name##_load(void) {                                                             \
        void *table = NULL;                                                                        \
        if (!dk_##name) {                                                                          \
            DK_TRY(dk_libraries_load(#name, FUNCTIONS(DK_LIBRARY_NAME), &table));                  \
            dk_##name = table;                                                                     \
        }                                                                                          \
        return DK_OK;                                                                              \
    }                                                                                              \
    const dk_##name##_table *_Atomic dk_##name
#endif
// NOLINTEND(bugprone-macro-parentheses)

#endif
