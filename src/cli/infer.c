#include <string.h>

#include "base/clock.h"
#include "base/elements.h"
#include "base/memory.h"
#include "base/npy_header.h"
#include "base/shape.h"
#include "base/text.h"
#include "cli/command.h"
#include "cli/console.h"
#include "cli/job.h"
#include "cli/outputs.h"
#include "cli/ranking.h"
#include "cli/remote.h"
#include "cli/sealing.h"
#include "cli/signals.h"
#include "cli/tensor_job.h"
#include "infer/session.h"

#define OPERANDS "MODEL.onnx INPUT..."
#define LABELS_KEY "darknight.labels"
#define SCORES_KEY "darknight.scores"

enum { OUTPUT_ARRAY, OUTPUT_REPORT, OUTPUT_COUNT };

typedef struct bad_samples {
    size_t count, first;
} bad_samples;

typedef struct inference {
    const char *model_path, *tensors_path, *labels_path, *top_text, *scores_text;
    dk_named_output outputs[OUTPUT_COUNT];
    dk_sealing sealing;
    dk_job job;
    dk_remote_flags remote;
    dk_client *client; /* with --server, in place of the model and the session */
    dk_session *session;
    dk_named_tensor *results; /* of a job of named tensors */
    dk_ranking ranking;
    size_t read, done;
    atomic_size_t first_unreadable; /* SIZE_MAX if none is */
    dk_failure unreadable;
    bad_samples unranked, not_finite;
} inference;

static dk_status choose_top(inference *run) {
    int64_t top = run->outputs[OUTPUT_ARRAY].path ? 0 : 1;
    if (run->top_text && dk_parse_integer(run->top_text, 1, DK_MAX_TOP, &top) != DK_OK)
        return dk_fail_in(DK_ERR_USAGE, "--top");
    if (top && run->sealing.seal)
        return dk_fail(DK_ERR_PRIVACY,
                       "the classes of sealed inputs are not printed; give -o and no --top");
    run->ranking.top = (size_t)top;
    run->ranking.top_is_default = !run->top_text;
    return DK_OK;
}

static const char *metadata(const inference *run, const char *key) {
    return run->client ? dk_client_metadata(run->client, key)
                       : dk_model_metadata(run->job.model, key);
}

static const char *stated_scores(const inference *run) {
    return run->scores_text ? run->scores_text : metadata(run, SCORES_KEY);
}

static dk_status parse_scores(inference *run) {
    int choice = DK_SCORES_SOFTMAX;
    if (stated_scores(run) &&
        dk_parse_choice(stated_scores(run), dk_scores_names, &choice) != DK_OK)
        return run->scores_text
                   ? dk_fail_in(DK_ERR_USAGE, "--scores")
                   : dk_fail_in(DK_ERR_INPUT, "%s: metadata " SCORES_KEY, run->model_path);
    run->ranking.scores = (dk_scores)choice;
    return DK_OK;
}

static dk_status load_labels(inference *run) {
    if (run->labels_path)
        return dk_labels_load(run->labels_path, &run->ranking.labels);
    const char *text = metadata(run, LABELS_KEY);
    if (!text || run->ranking.top == 0)
        return DK_OK;
    const dk_status status = dk_labels_parse(text, strlen(text), &run->ranking.labels);
    return status == DK_OK ? DK_OK
                           : dk_fail_in(status, "%s: metadata " LABELS_KEY, run->model_path);
}

static dk_status fit_ranking(inference *run, size_t outputs) {
    run->ranking.outputs = outputs;
    if (run->session && !stated_scores(run))
        run->ranking.scores = dk_scores_of_graph(run->session->graph);
    if (dk_ranking_fits_labels(&run->ranking))
        return DK_OK;
    return dk_fail(DK_ERR_INPUT,
                   "%s has %zu labels, but the model has %zu classes; give --labels a file with "
                   "one label a line and nothing else",
                   run->labels_path ? run->labels_path : run->model_path, run->ranking.labels.count,
                   outputs);
}

static void name_sample(const inference *run, size_t sample, dk_input_name *name) {
    if (run->job.inputs)
        dk_inputs_name(run->job.inputs, sample, name);
    else
        dk_input_name_make(run->tensors_path, true, sample, name);
}

static void count_bad(bad_samples *bad, size_t sample) {
    if (bad->count++ == 0)
        bad->first = sample;
}

static dk_status describe_bad(const inference *run, const bad_samples *bad) {
    if (bad->count == 0)
        return DK_OK;
    dk_input_name name;
    name_sample(run, bad->first, &name);
    return dk_fail(DK_ERR_INPUT,
                   "the output holds NaN or infinity for %zu of %zu samples, first for "
                   "%.500s; " DK_NOT_FINITE_ADVICE,
                   bad->count, run->done, name.text);
}

/* Only after the whole run, so that workers cannot tell which sample overflowed. */
static dk_status judge_results(const inference *run) {
    DK_TRY(describe_bad(run, &run->unranked));
    /* The host reads a sealed run's messages, so unseal tells the owner instead. */
    if (!run->sealing.seal && describe_bad(run, &run->not_finite) != DK_OK)
        dk_console_notice("%s", dk_last_error());
    return DK_OK;
}

static dk_status print_results(inference *run, const float *scores, size_t count) {
    char *text = NULL;
    size_t length = 0;
    FILE *lines = open_memstream(&text, &length);
    if (!lines)
        return dk_fail_memory();
    for (size_t i = 0; i < count; i++) {
        if (!dk_ranking_is_possible(&run->ranking, scores + i * run->ranking.outputs)) {
            count_bad(&run->unranked, run->done + i);
            continue;
        }
        dk_input_name name;
        name_sample(run, run->done + i, &name);
        (void)fputs(name.text, lines);
        dk_ranking_print(&run->ranking, scores + i * run->ranking.outputs, lines);
        (void)fputc('\n', lines);
    }
    const bool complete = !ferror(lines);
    const dk_status status =
        fclose(lines) == 0 && complete ? dk_console_print(text, length) : dk_fail_memory();
    free(text);
    return status;
}

static void note_unreadable(inference *run, size_t sample, dk_status status) {
    if (run->unreadable.status != DK_OK)
        return;
    dk_failure_keep(&run->unreadable, status);
    run->first_unreadable = sample;
    /* The host reads a sealed run's messages, and sees when they come. */
    if (!run->sealing.seal)
        dk_console_notice("an input is bad, so this run will fail; it goes on to its end so that "
                          "workers cannot tell which: %s",
                          run->unreadable.reason);
}

/* Zeros stand in for a bad sample, since stopping would show workers where in the data it lies. */
static dk_status read_samples(void *user, float *samples, size_t capacity, size_t *count) {
    inference *run = user;
    const size_t floats = dk_shape_elements(&run->job.sample);
    for (*count = 0;; ++*count) {
        size_t good = 0;
        const dk_status status =
            dk_inputs_read(run->job.inputs, samples + *count * floats, capacity - *count, &good);
        *count += good;
        if (status == DK_OK || (run->session && !run->session->pool)) {
            run->read += *count;
            return status;
        }
        note_unreadable(run, run->read + *count, status);
        dk_inputs_skip(run->job.inputs);
        memset(samples + *count * floats, 0, floats * sizeof *samples);
    }
}

static dk_status write_results(void *user, const float *scores, size_t count) {
    inference *run = user;
    dk_output *array = run->outputs[OUTPUT_ARRAY].file;
    const size_t classes = run->ranking.outputs;
    if (array)
        DK_TRY(dk_output_write(array, scores, count * classes * sizeof *scores));
    for (size_t i = 0; array && i < count; i++)
        if (dk_first_not_finite(DK_TYPE_FLOAT32, scores + i * classes, classes) < classes)
            count_bad(&run->not_finite, run->done + i);
    const size_t end = run->first_unreadable;
    if (run->ranking.top && run->done < end)
        DK_TRY(print_results(run, scores, DK_MIN(count, end - run->done)));
    run->done += count;
    dk_progress_update(run->done);
    return DK_OK;
}

static dk_status write_report(const dk_session *session, dk_output *file) {
    char *json = NULL;
    DK_TRY(dk_session_report(session, &json));
    return dk_outputs_write_json(file, json);
}

static dk_status stream_to_outputs(inference *run) {
    const size_t total = dk_inputs_count(run->job.inputs);
    dk_shape output_shape;
    if (run->job.batch)
        DK_TRY(dk_job_batch_output_shape(&run->job, run->session, &output_shape));
    else
        output_shape = run->client ? dk_client_signature(run->client)->output.sample
                                   : dk_session_output_shape(run->session);
    DK_TRY(fit_ranking(run, dk_shape_elements(&output_shape)));

    DK_TRY(dk_sealing_open_outputs(&run->sealing, run->outputs, OUTPUT_COUNT));
    if (run->outputs[OUTPUT_ARRAY].file) {
        char header[DK_NPY_HEADER_BYTES];
        dk_npy_header("<f4", total, &output_shape, header);
        DK_TRY(dk_output_write(run->outputs[OUTPUT_ARRAY].file, header, sizeof header));
    }
    if (run->session && !run->job.batch)
        DK_TRY(dk_session_prepare(run->session, total));
    dk_progress_begin(total);
    const dk_status status =
        run->client ? dk_client_stream(run->client, read_samples, write_results, run)
        : run->job.batch
            ? dk_job_stream_batches(&run->job, run->session, read_samples, write_results, run)
            : dk_session_stream(run->session, read_samples, write_results, run);
    dk_progress_end();
    if (run->unreadable.status != DK_OK && status != DK_ERR_INTEGRITY)
        return dk_failure_raise(&run->unreadable);
    DK_TRY(status);
    DK_TRY(judge_results(run));
    if (run->outputs[OUTPUT_REPORT].file)
        DK_TRY(write_report(run->session, run->outputs[OUTPUT_REPORT].file));
    return dk_outputs_commit(run->outputs, OUTPUT_COUNT);
}

static dk_status rank_rows(inference *run, const dk_named_tensor *scores, size_t rows) {
    const size_t count = dk_shape_elements(&scores->shape);
    if (count == 0 || (run->job.inputs && rows != dk_inputs_count(run->job.inputs)))
        return dk_fail(DK_ERR_INPUT,
                       "the first output has no row of scores for each sample; use -o");
    DK_TRY(fit_ranking(run, count / rows));
    DK_AUTO_FREE float *floats = dk_alloc(count, sizeof *floats);
    if (!floats)
        return dk_fail_memory();
    dk_encoded_to_floats(dk_encoding_of(scores->type), scores->data, count, floats);
    return print_results(run, floats, rows);
}

static dk_status run_tensors(inference *run) {
    const dk_named_output *array = &run->outputs[OUTPUT_ARRAY];
    size_t count = 0;
    (void)dk_model_outputs(run->job.model, &count);
    DK_TRY(dk_outputs_open(run->outputs, OUTPUT_COUNT));
    DK_TRY(dk_session_run_tensors(run->session, run->job.named.tensors, run->job.named.count,
                                  &run->results));
    const size_t rows = run->results->shape.rank ? (size_t)run->results->shape.dims[0] : 1;
    if (run->ranking.top)
        DK_TRY(rank_rows(run, run->results, rows));
    run->done = rows;
    DK_TRY(judge_results(run));
    if (array->file)
        DK_TRY(dk_names_an_npz(array->path)
                   ? dk_tensors_write_npz(run->results, count, dk_console_relay, array->file)
                   : dk_tensor_write_npy(run->results, array->file));
    if (run->outputs[OUTPUT_REPORT].file)
        DK_TRY(write_report(run->session, run->outputs[OUTPUT_REPORT].file));
    return dk_outputs_commit(run->outputs, OUTPUT_COUNT);
}

static dk_status open_job(inference *run, const dk_arguments *arguments, bool remote) {
    const bool all_outputs = dk_names_an_npz(run->outputs[OUTPUT_ARRAY].path);
    if (all_outputs && (remote || run->sealing.seal))
        return dk_fail(DK_ERR_USAGE, "with --server or sealed inputs, -o takes no .npz file");
    if (remote)
        return dk_remote_job_open(&run->remote, arguments, &run->job, &run->client);
    DK_TRY(dk_job_open_any(arguments, run->sealing.seal, all_outputs, &run->job));
    run->tensors_path = run->job.inputs ? NULL : arguments->operands[1];
    return DK_OK;
}

static dk_status open_session(inference *run, const dk_options *options) {
    const dk_job *job = &run->job;
    return job->named.tensors ? dk_session_open_tensors(job->model, options, job->named.tensors,
                                                        job->named.count, &run->session)
                              : dk_session_open(job->model, options, &job->sample, &run->session);
}

static dk_status infer(inference *run, const dk_arguments *arguments) {
    const double began = dk_wall_seconds();
    const bool remote = run->remote.config.url;
    run->model_path = arguments->operands[0];
    DK_TRY(dk_remote_check_flags(&run->remote));
    if (!remote && arguments->operand_count < 2)
        return dk_fail(DK_ERR_USAGE, "too few arguments; usage: darknight infer " OPERANDS);
    if (remote &&
        (run->sealing.key_path || run->sealing.offer_path || run->outputs[OUTPUT_REPORT].path))
        return dk_fail(DK_ERR_USAGE, "--server takes neither sealed inputs nor --report");
    if (!remote)
        DK_TRY(dk_sealing_begin(&run->sealing, arguments->operands + 1,
                                arguments->operand_count - 1, arguments->options));
    if (run->sealing.offered)
        return DK_OK;
    DK_TRY(choose_top(run));
    DK_TRY(open_job(run, arguments, remote));
    DK_TRY(parse_scores(run));
    DK_TRY(load_labels(run));
    const char *const also_read[] = {run->model_path,
                                     run->tensors_path,
                                     run->labels_path,
                                     run->sealing.key_file,
                                     run->remote.config.token_path,
                                     run->remote.config.certificate_path};
    DK_TRY(dk_outputs_check(run->outputs, OUTPUT_COUNT, run->job.inputs, also_read,
                            DK_COUNT(also_read)));

    if (!remote)
        DK_TRY(open_session(run, arguments->options));
    dk_signals_watch(run->session);
    DK_TRY(run->job.named.tensors && !run->job.batch ? run_tensors(run) : stream_to_outputs(run));
    dk_console_summary(run->done, "sample", began);
    return DK_OK;
}

dk_status dk_command_infer(int argc, char **argv) {
    inference run = {.first_unreadable = SIZE_MAX};
    const dk_flag flags[] = {
        {"o", "OUT.npy", "save the model's first output, in input order; OUT.npz gets all",
         &run.outputs[OUTPUT_ARRAY].path},
        {"top", "N", "print the N most likely classes (default: 1, or none with -o)",
         &run.top_text},
        {"labels", "FILE", "class names, one a line (default: the model's own, or numbers)",
         &run.labels_path},
        {"scores", "KIND",
         "print the output's softmax, its sigmoid, its own probabilities, or its first 20 values: "
         "softmax, sigmoid, "
         "probabilities or values (default: as trained, probabilities after a sigmoid, or else "
         "softmax)",
         &run.scores_text},
        {"report", "FILE", "save times, traffic, faults and privacy figures as JSON",
         &run.outputs[OUTPUT_REPORT].path},
        DK_SEALING_FLAGS(run.sealing),
        DK_REMOTE_FLAGS(run.remote),
    };
    const dk_syntax syntax = dk_session_syntax(
        OPERANDS, flags, DK_COUNT(flags),
        "Runs a model on private inputs. An INPUT is a JPEG, PNG, WebP or TIFF photo, a folder of "
        "photos, a CSV or TSV table, a .npy array whose first axis is the batch, or an .npz file "
        "with an "
        "array for each of the model's inputs. Prints a line for each "
        "sample: its name, then class and probability, separated by tabs. With --server, "
        "the model may be left out.");
    dk_arguments arguments;
    dk_status status = dk_arguments_parse(&syntax, argc, argv, &arguments);
    if (status == DK_OK && !arguments.helped)
        status = infer(&run, &arguments);

    dk_outputs_close(run.outputs, OUTPUT_COUNT);
    dk_signals_watch(NULL);
    dk_session_close(run.session);
    dk_tensors_free(run.results);
    dk_client_close(run.client);
    dk_labels_free(&run.ranking.labels);
    dk_job_close(&run.job);
    dk_sealing_end(&run.sealing);
    dk_arguments_free(&arguments);
    return status;
}
