#include "cli/sealing.h"

#include <errno.h>
#include <unistd.h>

#include "cli/console.h"
#include "offload/options.h"
#include "seal/sealed.h"
#include "serve/offer.h"
#include "wire/identity.h"

static dk_status name_key(const char *given, char path[PATH_MAX]) {
    if (!given)
        return dk_config_path("seal.key", path);
    return snprintf(path, PATH_MAX, "%s", given) < PATH_MAX
               ? DK_OK
               : dk_fail(DK_ERR_USAGE, "--seal-key: the file name is too long");
}

dk_status dk_seal_key_find(const char *given, char path[PATH_MAX]) {
    DK_TRY(name_key(given, path));
    if (access(path, F_OK) == 0)
        return DK_OK;
    return dk_fail(DK_ERR_INPUT,
                   "there is no key for sealed data at %s; run 'darknight keygen --seal', or name "
                   "one with --seal-key",
                   path);
}

/* Anyone can seal a file for us, so its own word on who did is not enough. Data that we sealed
 * names the key that we accepted, as long as the copy never left our hands. */
dk_status dk_agree_with_sender(const char *key_path, const char *from, dk_seal *seal) {
    dk_parties parties;
    if (!dk_is_sealed(from)) {
        DK_TRY(dk_public_key_load(from, &parties.trusted));
        return dk_seal_agree(key_path, DK_PARTY_OWNER, &parties.trusted, seal);
    }
    dk_sealed_kind kind;
    DK_TRY(dk_sealed_peek(from, &kind, &parties));
    if (!dk_comes_from_owner(kind))
        return dk_fail(DK_ERR_USAGE,
                       "%s cannot vouch for its own sender; give --from the trusted side's .pub "
                       "file, or your copy of the data that you sealed",
                       from);
    return dk_seal_agree(key_path, DK_PARTY_OWNER, &parties.trusted, seal);
}

dk_status dk_reseal_checkpoint(const char *path, const char *key_path, const char *from,
                               const dk_seal *to, dk_output *output) {
    dk_seal old = {0};
    dk_sealed *sealed = NULL;
    dk_status status = dk_agree_with_sender(key_path, from, &old);
    if (status == DK_OK)
        status = dk_sealed_open(path, &old, DK_SEALED_CHECKPOINT, &sealed);
    if (status == DK_OK)
        status = dk_seal_output(to, DK_SEALED_CHECKPOINT, output);
    if (status == DK_OK)
        status = dk_sealed_copy(sealed, output, NULL, NULL);
    dk_sealed_close(sealed);
    dk_seal_wipe(&old);
    return status;
}

/* Only the data's owner could accept a leak, and someone else starts this run. */
static dk_status refuse_leaks(const dk_options *options) {
    if (options->policy.accept_leak)
        return dk_fail(DK_ERR_PRIVACY, "sealed data runs only in private; leave out --accept-leak");
    if (options->policy.verify != DK_VERIFY_FREIVALDS)
        return dk_fail(DK_ERR_PRIVACY,
                       "unchecked workers could steer a run on sealed data and learn "
                       "from how it ends; leave out --verify");
    if (!dk_policy_checks_exactly(&options->policy))
        return dk_fail(DK_ERR_PRIVACY,
                       "the check of --scheme %s has a tolerance, within which workers could steer "
                       "a run on sealed data; leave out --scheme",
                       options->policy.scheme->name);
    if (options->record)
        return dk_fail(DK_ERR_PRIVACY, "recordings would put sealed data on disk, for anyone who "
                                       "reads them all; leave out --record");
    return DK_OK;
}

/* It is left in place, since undoing the change would bring it back. */
static dk_status refuse_lost_key(const char *path) {
    dk_public_key key;
    const dk_status status = dk_public_key_derive(path, &key);
    if (status == DK_OK)
        return DK_OK;
    return dk_fail(status,
                   "%s. An enclave loses its key when its build, CPU or microcode changes: move "
                   "the file away, and run again for a new offer. The owner then seals the data "
                   "again, and any checkpoint with 'darknight seal --checkpoint'",
                   dk_last_error());
}

static dk_status offer_if_new(dk_sealing *sealing) {
    DK_TRY(name_key(sealing->key_path, sealing->key_file));
    if (access(sealing->key_file, F_OK) == 0 || errno != ENOENT)
        return refuse_lost_key(sealing->key_file);
    DK_TRY(dk_offer_make(sealing->quotes, sealing->key_file, sealing->offer_path));
    sealing->offered = true;
    dk_console_notice(
        "made the key %s; give %s to the data's owner for 'darknight seal --to', then "
        "run this again on the sealed data",
        sealing->key_file, sealing->offer_path);
    return DK_OK;
}

dk_status dk_sealing_begin(dk_sealing *sealing, const char *const *paths, size_t count,
                           const dk_options *options) {
    bool is_sealed = sealing->key_path || sealing->offer_path;
    for (size_t i = 0; !is_sealed && i < count; i++)
        is_sealed = paths[i] && dk_is_sealed(paths[i]);
    if (!is_sealed)
        return DK_OK;
    DK_TRY(refuse_leaks(options));
    if (sealing->offer_path)
        DK_TRY(offer_if_new(sealing));
    if (sealing->offered)
        return DK_OK;

    /* Every other file must then open with the same owner's key, so nobody can add a file of their
     * own and receive the results. */
    dk_sealed_kind kind;
    dk_parties parties;
    DK_TRY(dk_sealed_peek(paths[0], &kind, &parties));
    DK_TRY(dk_seal_key_find(sealing->key_path, sealing->key_file));
    DK_TRY(dk_seal_agree(sealing->key_file, DK_PARTY_TRUSTED, &parties.owner, &sealing->storage));
    sealing->seal = &sealing->storage;
    return DK_OK;
}

void dk_sealing_end(dk_sealing *sealing) {
    dk_seal_wipe(&sealing->storage);
}

dk_status dk_sealing_open_outputs(const dk_sealing *sealing, dk_named_output *outputs,
                                  size_t count) {
    DK_TRY(dk_outputs_open(outputs, count));
    if (!sealing->seal)
        return DK_OK;
    for (size_t i = 0; i < count; i++)
        if (outputs[i].file)
            DK_TRY(dk_seal_output(sealing->seal, DK_SEALED_RESULT, outputs[i].file));
    dk_console_notice(
        "outputs are sealed for the owner of %s, who opens them with 'darknight unseal'",
        dk_public_key_name(&sealing->seal->parties.owner).text);
    return DK_OK;
}
