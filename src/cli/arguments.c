#include "cli/arguments.h"

#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "cli/console.h"
#include "cli/spelling.h"
#include "offload/options.h"

#define HELP_INDENT 30
#define HELP_WIDTH 100

typedef enum group {
    GROUP_OWN,
    GROUP_PREPROCESSING,
    GROUP_TABLES,
    GROUP_SESSION,
    GROUP_COUNT
} group;

/* A flag from any group. */
typedef struct known_flag {
    const char *name, *argument, *help;
    group group;
    size_t index; /* within its group */
} known_flag;

/* False past the last flag that the command takes. */
static bool flag_at(const dk_syntax *syntax, size_t index, known_flag *flag) {
    if (index < syntax->flag_count) {
        const dk_flag *own = &syntax->flags[index];
        *flag = (known_flag){own->name, own->argument, own->help, GROUP_OWN, index};
        return true;
    }
    index -= syntax->flag_count;
    const size_t settings = syntax->takes_preprocessing ? DK_SETTING_COUNT : 0;
    if (index < settings) {
        const dk_setting_info *info = &dk_settings[index];
        *flag = (known_flag){info->name, info->argument, info->help, GROUP_PREPROCESSING, index};
        return true;
    }
    index -= settings;
    const size_t table_settings = syntax->takes_tables ? DK_TABLE_SETTING_COUNT : 0;
    if (index < table_settings) {
        const dk_setting_info *info = &dk_table_setting_infos[index];
        *flag = (known_flag){info->name, info->argument, info->help, GROUP_TABLES, index};
        return true;
    }
    index -= table_settings;
    const dk_option_info *option = syntax->takes_session ? dk_option_at(index) : NULL;
    if (option)
        *flag = (known_flag){option->name, option->argument, option->help, GROUP_SESSION, index};
    return option != NULL;
}

static bool find_flag(const dk_syntax *syntax, const char *name, size_t length, known_flag *flag) {
    for (size_t i = 0; flag_at(syntax, i, flag); i++)
        if (strlen(flag->name) == length && memcmp(flag->name, name, length) == 0)
            return true;
    return false;
}

static const char *dashes(const char *name) {
    return name[1] ? "--" : "-";
}

/* Continues a line that is at `column`, and starts each line of the text at `indent`. */
static void print_wrapped(const char *text, int column, int indent) {
    while (*text) {
        const int length = (int)strcspn(text, " \n");
        if (column > indent && column + 1 + length > HELP_WIDTH) {
            putchar('\n');
            column = 0;
        }
        const int gap = column > indent ? 1 : indent - column;
        printf("%*s%.*s", gap, "", length, text);
        column += gap + length;
        text += length + strspn(text + length, " \n");
    }
    putchar('\n');
}

static void print_help(const dk_syntax *syntax, const char *command) {
    static const char *const headings[GROUP_COUNT] = {"Options", "Photos", "Tables",
                                                      "Privacy and workers"};
    printf("Usage: darknight %s %s [OPTION...]\n\n", command, syntax->operands);
    print_wrapped(syntax->about, 0, 0);
    known_flag flag;
    for (size_t i = 0; flag_at(syntax, i, &flag); i++) {
        if (flag.index == 0)
            printf("\n%s:\n", headings[flag.group]);
        int column =
            printf("  %s%s %s", dashes(flag.name), flag.name, flag.argument ? flag.argument : "");
        if (column >= HELP_INDENT) {
            putchar('\n');
            column = 0;
        }
        print_wrapped(flag.help, column, HELP_INDENT);
    }
}

static bool asks_for_help(int argc, char **argv) {
    for (int i = 1; i < argc && strcmp(argv[i], "--") != 0; i++)
        if (strcmp(argv[i], "--help") == 0 || strcmp(argv[i], "-h") == 0)
            return true;
    return false;
}

static dk_status refuse_unknown(const dk_syntax *syntax, const char *command, const char *word) {
    const char *name = word + strspn(word, "-");
    const int shown = (int)strcspn(word, "=");
    dk_spelling spelling = {.typed = name, .length = strcspn(name, "=")};
    known_flag flag;
    for (size_t i = 0; flag_at(syntax, i, &flag); i++)
        dk_spelling_consider(&spelling, flag.name);
    if (spelling.nearest)
        return dk_fail(DK_ERR_USAGE, "unknown option %.*s; did you mean %s%s?", shown, word,
                       dashes(spelling.nearest), spelling.nearest);
    return dk_fail(DK_ERR_USAGE, "unknown option %.*s; see 'darknight %s --help'", shown, word,
                   command);
}

/* Finds the flag that `word` names, and the value joined to it, if there is one. */
static bool split_flag(const dk_syntax *syntax, const char *word, known_flag *flag,
                       const char **value) {
    const bool is_long = word[1] == '-';
    const char *name = word + (is_long ? 2 : 1);
    size_t length = strcspn(name, "=");
    if (!is_long && length > 1) {
        /* `-offload` is a slip for --offload, not a wish for an output named "ffload". */
        if (find_flag(syntax, name, length, flag))
            return false;
        length = 1;
    }
    const char *rest = name + length;
    *value = *rest == '=' ? rest + 1 : *rest ? rest : NULL;
    return find_flag(syntax, name, length, flag);
}

static dk_status store(const dk_syntax *syntax, const known_flag *flag, const char *value,
                       dk_arguments *arguments) {
    if (flag->group == GROUP_SESSION)
        return dk_options_set(arguments->options, flag->name, value);
    if (flag->group == GROUP_OWN) {
        *syntax->flags[flag->index].value = value;
        return DK_OK;
    }
    const dk_status status =
        flag->group == GROUP_TABLES
            ? dk_table_set(&arguments->table, (dk_table_setting)flag->index, value)
            : dk_preprocess_set(&arguments->preprocessing, (dk_setting)flag->index, value);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "--%s", flag->name);
}

/* Takes the flag at argv[*at], and steps over its value when that is a word of its own. */
static dk_status take_flag(const dk_syntax *syntax, int argc, char **argv, int *at,
                           dk_arguments *arguments) {
    known_flag flag;
    const char *value = NULL;
    if (!split_flag(syntax, argv[*at], &flag, &value))
        return refuse_unknown(syntax, argv[0], argv[*at]);
    if (!flag.argument && value)
        return dk_fail(DK_ERR_USAGE, "%s%s takes no value", dashes(flag.name), flag.name);
    if (!flag.argument)
        return store(syntax, &flag, "true", arguments);
    if (!value && *at + 1 < argc && strncmp(argv[*at + 1], "--", 2) != 0)
        value = argv[++*at];
    if (!value || !*value)
        return dk_fail(DK_ERR_USAGE, "%s%s needs a value: %s", dashes(flag.name), flag.name,
                       flag.argument);
    return store(syntax, &flag, value, arguments);
}

static dk_status check_operands(const dk_syntax *syntax, const char *command,
                                const dk_arguments *arguments) {
    if (arguments->operand_count < syntax->least_operands)
        return dk_fail(DK_ERR_USAGE, "too few arguments; usage: darknight %s %s", command,
                       syntax->operands);
    if (arguments->operand_count > syntax->most_operands)
        return dk_fail(DK_ERR_USAGE, "unexpected argument '%s'; usage: darknight %s %s",
                       arguments->operands[syntax->most_operands], command, syntax->operands);
    return DK_OK;
}

dk_status dk_arguments_parse(const dk_syntax *syntax, int argc, char **argv,
                             dk_arguments *arguments) {
    *arguments = (dk_arguments){.helped = asks_for_help(argc, argv)};
    if (arguments->helped) {
        print_help(syntax, argv[0]);
        return DK_OK;
    }
    arguments->operands = calloc((size_t)argc, sizeof *arguments->operands);
    if (!arguments->operands)
        return dk_fail_memory();
    if (syntax->takes_session) {
        DK_TRY(dk_options_new(&arguments->options));
        dk_options_on_notice(arguments->options, dk_console_relay, NULL);
    }
    bool flags_ended = false;
    for (int at = 1; at < argc; at++) {
        const char *word = argv[at];
        if (flags_ended || word[0] != '-' || !word[1])
            arguments->operands[arguments->operand_count++] = word;
        else if (strcmp(word, "--") == 0)
            flags_ended = true;
        else
            DK_TRY(take_flag(syntax, argc, argv, &at, arguments));
    }
    if (arguments->options)
        arguments->preprocessing.memory_limit = arguments->options->trusted_memory;
    return check_operands(syntax, argv[0], arguments);
}

void dk_arguments_free(dk_arguments *arguments) {
    free(arguments->operands);
    dk_options_free(arguments->options);
    *arguments = (dk_arguments){0};
}
