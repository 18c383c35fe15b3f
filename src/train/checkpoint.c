#include "train/checkpoint.h"

#include <string.h>
#include <sys/stat.h>

#include "base/memory.h"
#include "seal/sealed.h"
#include "train/identity.h"

#define MAGIC "darknight-ckpt\r\n"
#define FORMAT_VERSION 2
#define FILE_MODE 0600

/* Format 2 stores each setting after its name. Format 1 has these, in this order. */
static const char *const first_settings[] = {
    "epochs",   "steps",        "batch",      "optimizer",        "lr",
    "momentum", "weight-decay", "schedule",   "step-epochs",      "gamma",
    "warmup",   "no-shuffle",   "seed",       "dropout",          "freeze",
    "classes",  "fresh",        "checkpoint", "checkpoint-every", "resume"};

_Static_assert(sizeof(dk_step_record) == 7 * sizeof(double), "records are stored as they are");

/* Saving and loading are one walk over the state, so the two cannot disagree. */
typedef struct transfer {
    dk_trainer *trainer;
    const char *path;
    dk_output *output; /* NULL when loading */
    FILE *input;       /* or else */
    dk_sealed *sealed;
    size_t *position; /* in `sealed` */
    EVP_MD_CTX *digest;
} transfer;

static dk_status refuse_damage(const transfer *t) {
    return dk_fail(DK_ERR_INPUT,
                   "the checkpoint %s is damaged; restore it, or delete it to start over", t->path);
}

static dk_status move(const transfer *t, void *bytes, size_t count) {
    if (t->output)
        DK_TRY(dk_output_write(t->output, bytes, count));
    else if (t->sealed)
        DK_TRY(dk_sealed_read(t->sealed, *t->position, bytes, count));
    else if (fread(bytes, 1, count, t->input) != count)
        return ferror(t->input) ? dk_fail_errno(DK_ERR_INPUT, "cannot read %s", t->path)
                                : refuse_damage(t);
    if (t->sealed)
        *t->position += count;
    return EVP_DigestUpdate(t->digest, bytes, count) == 1 ? DK_OK : dk_fail_digest();
}

/* Each part ends with a digest, so that damage is never taken for a difference of settings. */
static dk_status end_part(const transfer *t) {
    dk_digest ours;
    DK_TRY(dk_digest_finish(t->digest, &ours));
    dk_digest theirs = ours;
    DK_TRY(move(t, theirs.bytes, sizeof theirs.bytes));
    return memcmp(&ours, &theirs, sizeof ours) == 0 ? DK_OK : refuse_damage(t);
}

typedef struct header {
    char magic[sizeof MAGIC - 1];
    uint64_t version, step;
    dk_digest model, data;
    char settings[DK_RECIPE_OPTIONS][DK_SETTING_BYTES];
} header;

static void describe_settings(const dk_recipe *recipe, header *h) {
    for (size_t i = 0; i < DK_RECIPE_OPTIONS; i++)
        if (dk_recipe_change(i) != DK_CHANGE_FREE)
            dk_recipe_format(recipe, i, h->settings[i]);
}

static void describe(const dk_trainer *trainer, header *h) {
    memset(h, 0, sizeof *h);
    memcpy(h->magic, MAGIC, sizeof h->magic);
    h->version = FORMAT_VERSION;
    h->step = trainer->step;
    h->model = trainer->model_digest;
    h->data = trainer->data_digest;
    describe_settings(&trainer->recipe, h);
}

static dk_status move_text(const transfer *t, char text[DK_SETTING_BYTES]) {
    uint32_t length = (uint32_t)strlen(text);
    DK_TRY(move(t, &length, sizeof length));
    if (length >= DK_SETTING_BYTES)
        return refuse_damage(t);
    text[length] = '\0';
    return move(t, text, length);
}

/* Sets `unknown` to the name of a setting that only a later release has. */
static dk_status move_settings(const transfer *t, header *h, char unknown[DK_SETTING_BYTES]) {
    const bool named = h->version > 1;
    uint64_t count = named ? DK_RECIPE_OPTIONS : DK_COUNT(first_settings);
    if (named)
        DK_TRY(move(t, &count, sizeof count));
    for (size_t i = 0; i < count; i++) {
        char name[DK_SETTING_BYTES] = "", ignored[DK_SETTING_BYTES] = "";
        if (t->output || !named)
            (void)snprintf(name, sizeof name, "%s",
                           named ? dk_recipe_option_at(i)->name : first_settings[i]);
        if (named)
            DK_TRY(move_text(t, name));
        size_t at = 0;
        while (at < DK_RECIPE_OPTIONS && strcmp(dk_recipe_option_at(at)->name, name) != 0)
            at++;
        if (at == DK_RECIPE_OPTIONS)
            memcpy(unknown, name, sizeof name);
        DK_TRY(move_text(t, at < DK_RECIPE_OPTIONS ? h->settings[at] : ignored));
    }
    return DK_OK;
}

static dk_status move_header(const transfer *t, header *h) {
    if (move(t, h->magic, sizeof h->magic) != DK_OK && t->output)
        return DK_ERR_SYSTEM;
    if (memcmp(h->magic, MAGIC, sizeof h->magic) != 0)
        return dk_fail(DK_ERR_INPUT, "%s is not a darknight checkpoint; see --checkpoint", t->path);
    DK_TRY(move(t, &h->version, sizeof h->version));
    if (h->version < 1 || h->version > FORMAT_VERSION)
        return dk_fail(
            DK_ERR_INPUT,
            "the checkpoint %s has format %zu, and this darknight reads up to format %d; "
            "resume with the darknight that wrote it",
            t->path, (size_t)h->version, FORMAT_VERSION);
    DK_TRY(move(t, &h->step, sizeof h->step));
    DK_TRY(move(t, &h->model, sizeof h->model));
    DK_TRY(move(t, &h->data, sizeof h->data));
    char unknown[DK_SETTING_BYTES] = "";
    DK_TRY(move_settings(t, h, unknown));
    DK_TRY(end_part(t));
    if (*unknown)
        return dk_fail(DK_ERR_INPUT,
                       "the checkpoint %s has the setting --%.100s, which this darknight lacks; "
                       "resume with the darknight that wrote it",
                       t->path, unknown);
    return DK_OK;
}

static dk_status compare(const transfer *t, const header *ours, const header *theirs) {
    static const char cure[] = "resume as the run began, or delete the checkpoint to start over";
    for (size_t i = 0; i < DK_RECIPE_OPTIONS; i++)
        if (dk_recipe_change(i) == DK_CHANGE_REFUSED &&
            strcmp(ours->settings[i], theirs->settings[i]) != 0)
            return dk_fail(DK_ERR_USAGE,
                           "the checkpoint %s was made with --%s '%.200s', not '%.200s'; %s",
                           t->path, dk_recipe_option_at(i)->name, theirs->settings[i],
                           ours->settings[i], cure);
    if (memcmp(&ours->model, &theirs->model, sizeof(dk_digest)) != 0)
        return dk_fail(DK_ERR_INPUT, "the checkpoint %s was made from another model; %s", t->path,
                       cure);
    if (memcmp(&ours->data, &theirs->data, sizeof(dk_digest)) != 0)
        return dk_fail(
            DK_ERR_INPUT,
            "the checkpoint %s was made from other data, preprocessing or augmentation; %s",
            t->path, cure);
    if (theirs->step > t->trainer->steps)
        return dk_fail(
            DK_ERR_USAGE,
            "the checkpoint %s is at step %zu, past this run's %zu; raise --epochs or --steps",
            t->path, (size_t)theirs->step, (size_t)t->trainer->steps);
    for (size_t i = 0; i < DK_RECIPE_OPTIONS; i++)
        if (strcmp(ours->settings[i], theirs->settings[i]) != 0)
            dk_notify(t->trainer->options, "--%s was %s until the checkpoint, and is now %s",
                      dk_recipe_option_at(i)->name, theirs->settings[i], ours->settings[i]);
    return DK_OK;
}

static dk_status move_state(const transfer *t) {
    dk_trainer *trainer = t->trainer;
    if (trainer->step)
        DK_TRY(move(t, trainer->history, trainer->step * sizeof *trainer->history));
    for (size_t i = 0; i < trainer->model->parameter_count; i++) {
        const dk_parameter *parameter = &trainer->model->parameters[i];
        if (trainer->trained[i])
            DK_TRY(move(t, parameter->values, parameter->count * sizeof(float)));
    }
    dk_pager *pager = &trainer->network.pager;
    for (size_t i = 0; i < trainer->optimizer.shard_count; i++)
        for (size_t moment = 0; moment < trainer->optimizer.moments; moment++) {
            dk_page *page = &trainer->optimizer.shards[i].moments[moment];
            DK_TRY(dk_pager_pin(pager, page, t->output ? DK_READ : DK_WRITE));
            const dk_status status = move(t, page->data, page->bytes);
            dk_pager_unpin(pager);
            DK_TRY(status);
        }
    return end_part(t);
}

static dk_status move_all(const transfer *t) {
    dk_trainer *trainer = t->trainer;
    DK_AUTO_FREE header *headers = dk_alloc(2, sizeof *headers);
    if (!headers)
        return dk_fail_memory();
    header *ours = &headers[0], *theirs = &headers[1];
    describe(trainer, ours);
    memset(theirs, 0, sizeof *theirs);
    dk_recipe defaults; /* for the settings that are newer than the checkpoint */
    DK_TRY(dk_recipe_settle(NULL, &defaults));
    describe_settings(&defaults, theirs);
    DK_TRY(move_header(t, t->output ? ours : theirs));
    if (!t->output) {
        DK_TRY(compare(t, ours, theirs));
        if (!dk_reserve(&trainer->history, &trainer->history_capacity, theirs->step,
                        sizeof *trainer->history))
            return dk_fail_memory();
        trainer->step = theirs->step;
    }
    DK_TRY(move_state(t));
    if (t->output)
        return dk_output_commit(t->output);
    const bool at_end =
        t->sealed ? *t->position == dk_sealed_size(t->sealed) : fgetc(t->input) == EOF;
    return at_end ? DK_OK : refuse_damage(t);
}

static dk_status run(transfer *t) {
    const dk_seal *seal = t->trainer->recipe.seal;
    dk_status status = dk_digest_start(&t->digest);
    if (status == DK_OK && seal && t->output)
        status = dk_seal_output(seal, DK_SEALED_CHECKPOINT, t->output);
    if (status == DK_OK)
        status = move_all(t);
    if (status == DK_OK)
        t->trainer->saved_step = t->trainer->step;
    EVP_MD_CTX_free(t->digest);
    dk_output_close(t->output);
    dk_sealed_close(t->sealed);
    if (t->input)
        (void)fclose(t->input);
    return status;
}

dk_status dk_checkpoint_save(dk_trainer *trainer) {
    transfer t = {.trainer = trainer, .path = trainer->recipe.checkpoint};
    DK_TRY(dk_output_open(t.path, FILE_MODE, &t.output));
    return run(&t);
}

dk_status dk_checkpoint_begin(dk_trainer *trainer) {
    transfer t = {.trainer = trainer, .path = trainer->recipe.checkpoint};
    if (!*t.path)
        return DK_OK;
    if (trainer->network.ranks.rank == 0)
        DK_TRY(dk_file_lock_take(t.path, &trainer->checkpoint_lock));
    struct stat info;
    const bool exists = stat(t.path, &info) == 0;
    if (exists && !S_ISREG(info.st_mode))
        return dk_fail(DK_ERR_USAGE, "--checkpoint must name a file, and %s is none", t.path);
    if (exists && !trainer->recipe.resume)
        return dk_fail(DK_ERR_USAGE,
                       "the checkpoint %s exists; go on from it with --resume, or delete it",
                       t.path);
    dk_output *trial = NULL;
    DK_TRY(dk_output_open(t.path, FILE_MODE, &trial));
    dk_output_close(trial);
    DK_TRY(dk_identify_model(trainer->model, &trainer->model_digest));
    DK_TRY(dk_identify_data(&trainer->data, &trainer->data_digest));
    if (!exists) {
        if (trainer->recipe.resume)
            dk_notify(trainer->options,
                      "there is no checkpoint %s yet; starting from the beginning", t.path);
        return DK_OK;
    }
    t.position = &(size_t){0};
    if (trainer->recipe.seal)
        DK_TRY(dk_sealed_open(t.path, trainer->recipe.seal, DK_SEALED_CHECKPOINT, &t.sealed));
    else if (!(t.input = fopen(t.path, "rbe")))
        return dk_fail_errno(DK_ERR_INPUT, "cannot read %s", t.path);
    DK_TRY(run(&t));
    dk_notify(trainer->options, "resuming from %s after step %zu of %zu", t.path, trainer->step,
              (size_t)trainer->steps);
    return DK_OK;
}
