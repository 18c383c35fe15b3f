#include "wire/identity.h"

#include <dirent.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/text.h"
#include "wire/key_file.h"
#include "wire/link_types.h"

#define KEY_BYTES 32
#define MAX_CERTIFICATE_BYTES 4096

struct dk_identity {
    SSL_CTX *context;
    char fingerprint[DK_FINGERPRINT_BYTES];
    char (*trusted)[DK_FINGERPRINT_BYTES];
    size_t trusted_count, trusted_capacity;
};

dk_status dk_config_path(const char *name, char path[PATH_MAX]) {
    const char *base = getenv("XDG_CONFIG_HOME"), *below = "";
    if (!base || base[0] != '/') {
        base = getenv("HOME");
        below = "/.config";
    }
    if (!base || !base[0] ||
        snprintf(path, PATH_MAX, "%s%s/darknight/%s", base, below, name) >= PATH_MAX)
        return dk_fail(DK_ERR_INPUT,
                       "HOME names no folder for keys; set it, or name the key files");
    return DK_OK;
}

bool dk_key_fingerprint(const EVP_PKEY *key, char text[DK_FINGERPRINT_BYTES]) {
    uint8_t raw[KEY_BYTES], digest[DK_DIGEST_BYTES];
    if (!key || !EVP_PKEY_is_a(key, "ED25519") ||
        !EVP_PKEY_get_raw_public_key(key, raw, &(size_t){sizeof raw}) ||
        !EVP_Digest(raw, sizeof raw, digest, NULL, EVP_sha256(), NULL))
        return false;
    (void)snprintf(text, DK_FINGERPRINT_BYTES, "SHA256:");
    for (size_t i = 0; i < sizeof digest; i++)
        dk_text_append(text, DK_FINGERPRINT_BYTES, "%02x", digest[i]);
    return true;
}

dk_status dk_key_generate(const char *private_path, const char *public_path,
                          char fingerprint[DK_FINGERPRINT_BYTES]) {
    EVP_PKEY *key = EVP_PKEY_Q_keygen(NULL, NULL, "ED25519");
    dk_status status = dk_key_fingerprint(key, fingerprint)
                           ? dk_key_files_write(key, private_path, public_path)
                           : dk_fail(DK_ERR_SYSTEM, "OpenSSL could not make an Ed25519 key");
    EVP_PKEY_free(key);
    return status;
}

dk_status dk_key_load(const char *path, const char *flag, EVP_PKEY **key,
                      char fingerprint[DK_FINGERPRINT_BYTES]) {
    BIO *text = NULL;
    DK_TRY(dk_key_file_read(path, &text));
    /* An empty passphrase, so that OpenSSL never prompts for one. */
    *key = PEM_read_bio_PrivateKey(text, NULL, NULL, "");
    BIO_free(text);
    if (dk_key_fingerprint(*key, fingerprint))
        return DK_OK;
    return dk_fail(DK_ERR_INPUT,
                   "%s is not an unencrypted Ed25519 private key; %s takes the .key file from "
                   "'darknight keygen'",
                   path, flag);
}

static dk_status trust_key(dk_identity *identity, const char *path, const char *kind,
                           const unsigned char *der, long bytes) {
    if (strcmp(kind, PEM_STRING_PUBLIC) != 0)
        return dk_fail(DK_ERR_INPUT, "%s holds a %s; --trust takes the peer's .pub file", path,
                       kind);
    if (!dk_reserve(&identity->trusted, &identity->trusted_capacity, identity->trusted_count + 1,
                    sizeof *identity->trusted))
        return dk_fail_memory();
    EVP_PKEY *key = d2i_PUBKEY(NULL, &der, bytes);
    const bool good = dk_key_fingerprint(key, identity->trusted[identity->trusted_count]);
    EVP_PKEY_free(key);
    identity->trusted_count += good;
    return good ? DK_OK
                : dk_fail(DK_ERR_INPUT,
                          "%s holds a key that is not Ed25519; use 'darknight keygen'", path);
}

static dk_status trust_file(dk_identity *identity, const char *path) {
    BIO *text = NULL;
    DK_TRY(dk_key_file_read(path, &text));
    const size_t before = identity->trusted_count;
    dk_status status = DK_OK;
    char *kind = NULL, *headers = NULL;
    unsigned char *der = NULL;
    long bytes = 0;
    while (status == DK_OK && PEM_read_bio(text, &kind, &headers, &der, &bytes)) {
        status = trust_key(identity, path, kind, der, bytes);
        OPENSSL_free(kind);
        OPENSSL_free(headers);
        OPENSSL_clear_free(der, (size_t)bytes);
    }
    BIO_free(text);
    const bool at_end = ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE;
    if (status == DK_OK && (!at_end || identity->trusted_count == before))
        return dk_fail(DK_ERR_INPUT, "%s is damaged, or not a .pub file from 'darknight keygen'",
                       path);
    return status;
}

static dk_status trust_path(dk_identity *identity, const char *path) {
    DIR *folder = opendir(path);
    if (!folder)
        return trust_file(identity, path);
    dk_status status = DK_OK;
    for (const struct dirent *entry; status == DK_OK && (entry = readdir(folder));) {
        const char *suffix = strrchr(entry->d_name, '.');
        char file[PATH_MAX + NAME_MAX + 2];
        (void)snprintf(file, sizeof file, "%s/%s", path, entry->d_name);
        if (entry->d_name[0] != '.' && suffix && strcasecmp(suffix, ".pub") == 0)
            status = trust_file(identity, file);
    }
    closedir(folder);
    return status;
}

static dk_status load_trusted(dk_identity *identity, const char *const *trust, size_t count) {
    char standard[PATH_MAX];
    if (count == 0) {
        DK_TRY(dk_config_path("trusted", standard));
        if (access(standard, F_OK) == 0)
            DK_TRY(trust_path(identity, standard));
    }
    for (size_t i = 0; i < count; i++)
        DK_TRY(trust_path(identity, trust[i]));
    if (identity->trusted_count == 0)
        return dk_fail(DK_ERR_INPUT,
                       "no peer is trusted; put its .pub file in %s, or name it with --trust",
                       count ? trust[0] : standard);
    return DK_OK;
}

/* Stands in for chain building. The handshake itself proves that the peer owns the key. */
static int check_pinned(X509_STORE_CTX *store, void *user) {
    const dk_identity *identity = user;
    const SSL *ssl = X509_STORE_CTX_get_ex_data(store, SSL_get_ex_data_X509_STORE_CTX_idx());
    dk_peer *peer = SSL_get_app_data(ssl);
    if (dk_key_fingerprint(X509_get0_pubkey(X509_STORE_CTX_get0_cert(store)), peer->fingerprint))
        for (size_t i = 0; i < identity->trusted_count; i++)
            if (strcmp(peer->fingerprint, identity->trusted[i]) == 0)
                return 1;
    X509_STORE_CTX_set_error(store, X509_V_ERR_CERT_REJECTED);
    return 0;
}

/* OpenSSL 3.0 cannot send a bare key, so it goes in a certificate of which nothing else is read. */
static bool present_key(SSL_CTX *context, EVP_PKEY *key) {
    X509 *certificate = X509_new();
    X509_NAME *name = certificate ? X509_get_subject_name(certificate) : NULL;
    const bool good = name &&
                      X509_NAME_add_entry_by_txt(name, "CN", MBSTRING_ASC,
                                                 (const unsigned char *)"darknight", -1, -1, 0) &&
                      X509_set_issuer_name(certificate, name) &&
                      ASN1_INTEGER_set(X509_get_serialNumber(certificate), 1) &&
                      ASN1_TIME_set_string(X509_getm_notBefore(certificate), "700101000000Z") &&
                      ASN1_TIME_set_string(X509_getm_notAfter(certificate), "99991231235959Z") &&
                      X509_set_pubkey(certificate, key) && X509_sign(certificate, key, NULL) &&
                      SSL_CTX_use_certificate(context, certificate) &&
                      SSL_CTX_use_PrivateKey(context, key);
    X509_free(certificate);
    return good;
}

static dk_status make_context(dk_identity *identity, EVP_PKEY *key) {
    SSL_CTX *context = identity->context = SSL_CTX_new(TLS_method());
    if (!context || !SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) ||
        !SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256") ||
        !SSL_CTX_set1_sigalgs_list(context, "ed25519") || !SSL_CTX_set_num_tickets(context, 0) ||
        !present_key(context, key))
        return dk_fail(DK_ERR_SYSTEM, "OpenSSL could not set up TLS 1.3 with Ed25519");
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_options(context, SSL_OP_NO_TICKET);
    SSL_CTX_set_max_cert_list(context, MAX_CERTIFICATE_BYTES);
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    SSL_CTX_set_cert_verify_callback(context, check_pinned, identity);
    return DK_OK;
}

static dk_status load_own_key(dk_identity *identity, const char *path) {
    char standard[PATH_MAX];
    if (!path) {
        DK_TRY(dk_config_path("identity.key", standard));
        if (access(standard, F_OK) != 0)
            return dk_fail(DK_ERR_INPUT,
                           "there is no key at %s; run 'darknight keygen', or name one with --key",
                           standard);
        path = standard;
    }
    EVP_PKEY *key = NULL;
    dk_status status = dk_key_load(path, "--key", &key, identity->fingerprint);
    if (status == DK_OK)
        status = make_context(identity, key);
    EVP_PKEY_free(key);
    return status;
}

static dk_status load(bool with_key, const char *key_path, const char *const *trust,
                      size_t trust_count, dk_identity **identity) {
    *identity = calloc(1, sizeof **identity);
    if (!*identity)
        return dk_fail_memory();
    dk_status status = with_key ? load_own_key(*identity, key_path) : DK_OK;
    if (status == DK_OK)
        status = load_trusted(*identity, trust, trust_count);
    ERR_clear_error();
    if (status != DK_OK) {
        dk_identity_free(*identity);
        *identity = NULL;
    }
    return status;
}

dk_status dk_identity_load(const char *key_path, const char *const *trust, size_t trust_count,
                           dk_identity **identity) {
    return load(true, key_path, trust, trust_count, identity);
}

dk_status dk_identity_load_trusted(const char *const *trust, size_t trust_count,
                                   dk_identity **identity) {
    return load(false, NULL, trust, trust_count, identity);
}

const char *dk_identity_trusted(const dk_identity *identity, size_t index) {
    return index < identity->trusted_count ? identity->trusted[index] : NULL;
}

void dk_identity_free(dk_identity *identity) {
    if (!identity)
        return;
    SSL_CTX_free(identity->context);
    free(identity->trusted);
    free(identity);
}

const char *dk_identity_fingerprint(const dk_identity *identity) {
    return identity->fingerprint;
}

SSL_CTX *dk_identity_context(const dk_identity *identity) {
    return identity->context;
}
