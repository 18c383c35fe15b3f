#include "base/memory.h"
#include "cli/arguments.h"
#include "cli/command.h"
#include "cli/console.h"
#include "cli/feed.h"
#include "cli/sealing.h"
#include "data/folder.h"
#include "data/pack.h"
#include "seal/sealed.h"
#include "serve/offer.h"

typedef struct sealer {
    const char *data_path, *test_path, *target, *to, *key_path;
    const char *checkpoint, *from;
    dk_expectations expected;
    dk_named_output output;
    dk_seal seal;
    dk_dataset *dataset; /* or else */
    dk_inputs *inputs;
} sealer;

static dk_status check_usage(const sealer *run, const dk_arguments *arguments) {
    if ((run->data_path != NULL) + (run->test_path != NULL) + (run->checkpoint != NULL) +
            (arguments->operand_count > 0) !=
        1)
        return dk_fail(
            DK_ERR_USAGE,
            "seal takes one of INPUT..., --data PATH, --test PATH and --checkpoint FILE");
    if (!run->checkpoint != !run->from)
        return dk_fail(DK_ERR_USAGE, "--checkpoint and --from go together");
    if (run->target && !run->data_path && !run->test_path)
        return dk_fail(DK_ERR_USAGE, "--target is for --data and --test");
    if (!run->to || !run->output.path)
        return dk_fail(DK_ERR_USAGE, "seal needs --to KEY and -o OUT; see 'darknight seal --help'");
    const dk_expectations *expected = &run->expected;
    if (expected->measurement ? !expected->collateral
                              : expected->collateral || expected->accept_status)
        return dk_fail(DK_ERR_USAGE, "checking an offer takes both --measurement and --collateral");
    return DK_OK;
}

static dk_status choose_recipient(sealer *run, dk_public_key *key) {
    if (!run->expected.measurement && dk_is_offer(run->to))
        return dk_fail(DK_ERR_PRIVACY,
                       "anyone could have written the offer %s; give --measurement and "
                       "--collateral to check it",
                       run->to);
    if (!run->expected.measurement)
        return dk_public_key_load(run->to, key);
    dk_options *options = NULL;
    DK_TRY(dk_options_new(&options));
    dk_options_on_notice(options, dk_console_relay, NULL);
    dk_expectations expected = run->expected;
    expected.options = options;
    const dk_status status = dk_offer_accept(run->to, &expected, key);
    dk_options_free(options);
    return status;
}

static dk_status open_source(sealer *run, const dk_arguments *arguments) {
    if (arguments->operand_count)
        return dk_inputs_open(&(dk_inputs_request){.paths = arguments->operands,
                                                   .path_count = arguments->operand_count,
                                                   .wanted = DK_PACK_SHAPE,
                                                   .table = arguments->table,
                                                   .notice = dk_console_relay},
                              &run->inputs);
    DK_TRY(dk_dataset_open(
        &(dk_dataset_request){.path = run->data_path ? run->data_path : run->test_path,
                              .split = run->data_path ? DK_SPLIT_TRAIN : DK_SPLIT_TEST,
                              .wanted = DK_PACK_SHAPE,
                              .takes_any_arrays = true,
                              .target = run->target,
                              .table = arguments->table,
                              .preprocessing = DK_PACK_PREPROCESSING,
                              .notice = dk_console_relay},
        &run->dataset));
    if (dk_dataset_includes(run->dataset, run->output.path))
        return dk_fail(DK_ERR_USAGE, "%s is read by this run; write to another file",
                       run->output.path);
    return DK_OK;
}

/* File names are not sealed, so this is the owner's key to the rows of the result. */
static dk_status list_photos(const dk_inputs *inputs) {
    for (size_t i = 0; dk_inputs_photo_path(inputs, i); i++) {
        dk_input_name name;
        dk_inputs_name(inputs, i, &name);
        puts(name.text);
    }
    return dk_console_flush();
}

static dk_status write_sealed(sealer *run, size_t count) {
    DK_TRY(dk_outputs_open(&run->output, 1));
    dk_output *file = run->output.file;
    DK_TRY(dk_seal_output(&run->seal, run->dataset ? DK_SEALED_DATASET : DK_SEALED_INPUTS, file));
    dk_progress_begin(count);
    const dk_status status = run->dataset ? dk_pack_dataset(run->dataset, dk_progress_update, file)
                                          : dk_pack_inputs(run->inputs, dk_progress_update, file);
    dk_progress_end();
    DK_TRY(status);
    if (run->inputs && !dk_same_file(run->output.path, "/dev/stdout"))
        DK_TRY(list_photos(run->inputs));
    return dk_outputs_commit(&run->output, 1);
}

static dk_status carry_checkpoint(sealer *run, const char *key_path) {
    const char *const also_read[] = {key_path, run->to, run->expected.collateral, run->checkpoint,
                                     run->from};
    DK_TRY(dk_outputs_check(&run->output, 1, NULL, also_read, DK_COUNT(also_read)));
    DK_TRY(dk_outputs_open(&run->output, 1));
    DK_TRY(
        dk_reseal_checkpoint(run->checkpoint, key_path, run->from, &run->seal, run->output.file));
    DK_TRY(dk_outputs_commit(&run->output, 1));
    dk_console_notice("sealed the checkpoint to the %s key %s",
                      run->expected.measurement ? "attested" : "pinned",
                      dk_public_key_name(&run->seal.parties.trusted).text);
    return DK_OK;
}

static dk_status seal(sealer *run, const dk_arguments *arguments) {
    DK_TRY(check_usage(run, arguments));
    char key_path[PATH_MAX];
    DK_TRY(dk_seal_key_find(run->key_path, key_path));
    dk_public_key recipient;
    DK_TRY(choose_recipient(run, &recipient));
    DK_TRY(dk_seal_agree(key_path, DK_PARTY_OWNER, &recipient, &run->seal));
    if (run->checkpoint)
        return carry_checkpoint(run, key_path);
    DK_TRY(open_source(run, arguments));
    const char *const also_read[] = {key_path, run->to, run->expected.collateral};
    DK_TRY(dk_outputs_check(&run->output, 1, run->inputs, also_read, DK_COUNT(also_read)));

    const size_t count =
        run->dataset ? dk_dataset_count(run->dataset) : dk_inputs_count(run->inputs);
    DK_TRY(write_sealed(run, count));
    dk_console_notice("sealed %zu sample%s to the %s key %s", count, count == 1 ? "" : "s",
                      run->expected.measurement ? "attested" : "pinned",
                      dk_public_key_name(&recipient).text);
    return DK_OK;
}

dk_status dk_command_seal(int argc, char **argv) {
    sealer run = {0};
    const dk_flag flags[] = {
        {"data", "PATH", "seal a data set for train, as its --data reads it", &run.data_path},
        {"test", "PATH", "seal one as train's --test reads it", &run.test_path},
        DK_TARGET_FLAG(run.target),
        {"checkpoint", "FILE", "carry a sealed checkpoint over from a key that was lost",
         &run.checkpoint},
        {"from", "KEY", "that key's .pub file, or your own copy of data that you sealed to it",
         &run.from},
        {"to", "KEY", "the trusted side's .pub file, which you vouch for, or its offer", &run.to},
        {"o", "OUT", "the sealed file", &run.output.path},
        {"measurement", "HEX", "of an offer: MRENCLAVE, or MRTD,RTMR0,RTMR1,RTMR2,RTMR3",
         &run.expected.measurement},
        {"collateral", "FILE|URL", "Intel's collateral for its quote, as JSON or from a PCCS",
         &run.expected.collateral},
        {"accept-status", "LIST", "TCB statuses to accept besides UpToDate",
         &run.expected.accept_status},
        DK_SEAL_KEY_FLAG(run.key_path),
    };
    const dk_syntax syntax = {
        .operands = "[INPUT...] --to KEY -o OUT",
        .about = "Encrypts inputs for infer, or a data set for train, so that only you and one "
                 "trusted side can read them. That side seals its outputs for you; 'darknight "
                 "unseal' opens them. Prints the photos among the inputs in the order of the "
                 "result's rows.",
        .most_operands = SIZE_MAX,
        .flags = flags,
        .flag_count = DK_COUNT(flags),
        .takes_tables = true,
    };
    dk_arguments arguments;
    dk_status status = dk_arguments_parse(&syntax, argc, argv, &arguments);
    if (status == DK_OK && !arguments.helped)
        status = seal(&run, &arguments);

    dk_outputs_close(&run.output, 1);
    dk_seal_wipe(&run.seal);
    dk_dataset_close(run.dataset);
    dk_inputs_close(run.inputs);
    dk_arguments_free(&arguments);
    return status;
}
