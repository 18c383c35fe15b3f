#include "base/memory.h"
#include "cli/arguments.h"
#include "cli/command.h"
#include "cli/console.h"
#include "cli/sealing.h"
#include "data/npy.h"
#include "seal/sealed.h"

#define OPENED_MODE 0600

typedef struct opener {
    const char *from, *key_path;
    dk_named_output output;
    dk_seal seal;
    dk_sealed *sealed;
} opener;

typedef struct float_scan {
    size_t size;
    bool holds_floats, finite;
} float_scan;

static void scan_block(void *user, size_t offset, const uint8_t *block, size_t bytes) {
    float_scan *scan = user;
    dk_npy npy = {0};
    if (offset == 0)
        scan->holds_floats = dk_npy_parse_header(block, bytes, scan->size, &npy) == DK_OK &&
                             npy.encoding.type == DK_TYPE_FLOAT32;
    const size_t floats = scan->holds_floats ? (bytes - npy.header_bytes) / sizeof(float) : 0;
    scan->finite &=
        dk_first_not_finite(DK_TYPE_FLOAT32, block + npy.header_bytes, floats) == floats;
}

static dk_status copy_content(const dk_sealed *sealed, dk_output *output) {
    float_scan scan = {.size = dk_sealed_size(sealed), .finite = true};
    DK_TRY(dk_sealed_copy(sealed, output, scan_block, &scan));
    /* The trusted side could not say this: its host reads its messages. */
    if (!scan.finite)
        dk_console_notice("the output holds NaN or infinity; " DK_NOT_FINITE_ADVICE);
    return DK_OK;
}

static dk_status unseal(opener *run, const char *path) {
    if (!run->from || !run->output.path)
        return dk_fail(DK_ERR_USAGE,
                       "unseal needs --from KEY and -o OUT; see 'darknight unseal --help'");
    char key_path[PATH_MAX];
    DK_TRY(dk_seal_key_find(run->key_path, key_path));
    const char *const also_read[] = {path, key_path, run->from};
    DK_TRY(dk_outputs_check(&run->output, 1, NULL, also_read, DK_COUNT(also_read)));
    DK_TRY(dk_agree_with_sender(key_path, run->from, &run->seal));
    dk_sealed_kind kind;
    DK_TRY(dk_sealed_peek(path, &kind, &(dk_parties){0}));
    if (dk_comes_from_owner(kind))
        return dk_fail(DK_ERR_INPUT,
                       "%s is sealed data, which infer or train reads; unseal opens "
                       "what they write",
                       path);
    DK_TRY(dk_sealed_open(path, &run->seal, kind, &run->sealed));
    DK_TRY(dk_output_open(run->output.path, OPENED_MODE, &run->output.file));
    DK_TRY(copy_content(run->sealed, run->output.file));
    return dk_outputs_commit(&run->output, 1);
}

dk_status dk_command_unseal(int argc, char **argv) {
    opener run = {0};
    const dk_flag flags[] = {
        {"from", "KEY",
         "the trusted side's .pub file, or your own copy of data that you sealed to it", &run.from},
        {"o", "OUT", "the opened file", &run.output.path},
        DK_SEAL_KEY_FLAG(run.key_path),
    };
    const dk_syntax syntax = {
        .operands = "FILE --from KEY -o OUT",
        .about = "Opens a model, checkpoint or other output of a run on data that you sealed, and "
                 "checks that it is whole and comes from that trusted side.",
        .least_operands = 1,
        .most_operands = 1,
        .flags = flags,
        .flag_count = DK_COUNT(flags),
    };
    dk_arguments arguments;
    dk_status status = dk_arguments_parse(&syntax, argc, argv, &arguments);
    if (status == DK_OK && !arguments.helped)
        status = unseal(&run, arguments.operands[0]);

    dk_outputs_close(&run.output, 1);
    dk_sealed_close(run.sealed);
    dk_seal_wipe(&run.seal);
    dk_arguments_free(&arguments);
    return status;
}
