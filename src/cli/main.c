#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/process.h"
#include "cli/command.h"
#include "cli/console.h"
#include "cli/signals.h"
#include "cli/spelling.h"

static const struct {
    const char *name;
    dk_status (*run)(int argc, char **argv);
    const char *summary;
} commands[] = {
    {"infer", dk_command_infer, "run a model on photos or arrays"},
    {"train", dk_command_train, "train or fine-tune a model on private data"},
    {"plan", dk_command_plan, "show where each node would run and what a worker could learn"},
    {"audit", dk_command_audit,
     "try to rebuild inputs and labels from what workers saw, and test the check"},
    {"bench", dk_command_bench, "time each scheme on a model, and show where the time goes"},
    {"serve", dk_command_serve, "serve a model over HTTPS, with attestation"},
    {"seal", dk_command_seal, "encrypt data for a trusted side on another machine"},
    {"unseal", dk_command_unseal, "open what a run on sealed data wrote"},
    {"keygen", dk_command_keygen, "make the keys for links to remote workers, or for sealed data"},
    {"doctor", dk_command_doctor, "list and test this machine's devices"},
};

static void print_help(void) {
    puts("Usage: darknight COMMAND [ARGUMENT...]\n\n"
         "Private, verified neural networks on untrusted accelerators.\n\n"
         "Commands:");
    for (size_t i = 0; i < DK_COUNT(commands); i++)
        printf("  %-8s %s\n", commands[i].name, commands[i].summary);
    puts("\n'darknight help COMMAND' lists a command's options; --version prints the version.\n\n"
         "Exit status: 0 done, 1 bad input or failure, 2 usage, 3 a worker's result was wrong\n"
         "and could not be replaced, 4 refused for privacy.");
}

static dk_status run_command(int argc, char **argv) {
    dk_spelling spelling = {.typed = argv[0], .length = strlen(argv[0])};
    for (size_t i = 0; i < DK_COUNT(commands); i++) {
        if (strcmp(argv[0], commands[i].name) == 0)
            return commands[i].run(argc, argv);
        dk_spelling_consider(&spelling, commands[i].name);
    }
    if (spelling.nearest)
        return dk_fail(DK_ERR_USAGE, "unknown command '%s'; did you mean '%s'?", argv[0],
                       spelling.nearest);
    return dk_fail(DK_ERR_USAGE, "unknown command '%s'; see 'darknight --help'", argv[0]);
}

static bool is_help(const char *word) {
    return strcmp(word, "help") == 0 || strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0;
}

static dk_status run(int argc, char **argv) {
    if (argc < 2)
        return dk_fail(DK_ERR_USAGE, "no command given; see 'darknight --help'");
    if (strcmp(argv[1], "--version") == 0) {
        printf("darknight %s\n", dk_version());
        return DK_OK;
    }
    if (!is_help(argv[1]))
        return run_command(argc - 1, argv + 1);
    if (argc > 2 && !is_help(argv[2]))
        return run_command(2, (char *[]){argv[2], "--help", NULL});
    print_help();
    return DK_OK;
}

static int exit_code(dk_status status) {
    switch (status) {
    case DK_OK:
        return 0;
    case DK_ERR_USAGE:
        return 2;
    case DK_ERR_INTEGRITY:
        return 3;
    case DK_ERR_PRIVACY:
        return 4;
    default:
        return 1;
    }
}

/* Were stdout closed, a worker's socket could take its number and receive the results. */
static void occupy_standard_streams(void) {
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0)
            (void)open("/dev/null", O_RDONLY);
}

int main(int argc, char **argv) {
    dk_forbid_core_dumps();
    occupy_standard_streams();
    dk_signals_install();
    dk_status status = run(argc, argv);
    dk_signals_deliver();
    if (status == DK_OK)
        status = dk_console_flush();
    if (status != DK_OK)
        dk_console_alert(dk_last_error());
    return exit_code(status);
}
