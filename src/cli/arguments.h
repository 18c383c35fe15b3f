/* The one command-line parser. It takes `--flag value`, `--flag=value`, `-k 4` and `-k4` anywhere
 * among the operands, and only operands after `--`. A repeated flag keeps its last value. */
#ifndef DK_CLI_ARGUMENTS_H
#define DK_CLI_ARGUMENTS_H

#include <stdbool.h>

#include "base/status.h"
#include "data/preprocess.h"
#include "data/table/settings.h"

typedef struct dk_flag {
    const char *name;     /* without dashes; one letter takes one dash on the command line */
    const char *argument; /* as help shows it; NULL for a switch, whose value becomes "true" */
    const char *help;
    const char **value; /* left alone unless the flag is given */
} dk_flag;

typedef struct dk_syntax {
    const char *operands; /* as help shows them, such as "MODEL.onnx INPUT..." */
    const char *about;    /* a paragraph for help */
    size_t least_operands, most_operands;
    const dk_flag *flags; /* the command's own */
    size_t flag_count;
    bool takes_preprocessing; /* --resize, --crop and the like */
    bool takes_tables;        /* --columns and the like */
    bool takes_session;       /* all that dk_option_at lists */
} dk_syntax;

/* Of a command that takes a model and any number of inputs, and opens a session. */
static inline dk_syntax dk_session_syntax(const char *operands, const dk_flag *flags,
                                          size_t flag_count, const char *about) {
    return (dk_syntax){operands, about, 1, SIZE_MAX, flags, flag_count, true, true, true};
}

typedef struct dk_arguments {
    const char **operands;
    size_t operand_count;
    dk_preprocess_settings preprocessing;
    dk_table_settings table;
    dk_options *options; /* with `takes_session`; its notices go to stderr */
    bool helped;         /* --help was printed, so the command has nothing left to do */
} dk_arguments;

/* argv[0] is the command's name. Free `arguments` whatever the result. */
DK_MUST_USE dk_status dk_arguments_parse(const dk_syntax *syntax, int argc, char **argv,
                                         dk_arguments *arguments);
void dk_arguments_free(dk_arguments *arguments);

#endif
