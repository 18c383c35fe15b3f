#include "support/unit.h"

#include <unistd.h>

#include "base/memory.h"
#include "seal/chunks.h"

#define FIXTURES DK_SOURCE_DIR "/tests/seal/format1/"
#define CONTENT_BYTES (3 * DK_CHUNK_BYTES + 100)
#define FILE_BYTES (sizeof(dk_sealed_header) + CONTENT_BYTES + 4 * DK_GCM_TAG_BYTES)

static dk_seal owners, trusteds;
static uint8_t content[CONTENT_BYTES];

static int set_up(void **state) {
    (void)state;
    dk_parties parties;
    assert_ok(dk_public_key_load(FIXTURES "trusted.pub", &parties.trusted));
    assert_ok(dk_public_key_derive(FIXTURES "owner.key", &parties.owner));
    assert_ok(dk_seal_agree(FIXTURES "owner.key", DK_PARTY_OWNER, &parties.trusted, &owners));
    assert_ok(dk_seal_agree(FIXTURES "trusted.key", DK_PARTY_TRUSTED, &parties.owner, &trusteds));
    uint64_t seed = 1;
    for (size_t i = 0; i < sizeof content; i++)
        content[i] = (uint8_t)seeded_next(&seed);
    return 0;
}

static void write_sealed(const dk_seal *seal, size_t bytes, size_t step) {
    dk_output *output = NULL;
    assert_ok(dk_output_open(scratch("file").text, 0600, &output));
    assert_ok(dk_seal_output(seal, DK_SEALED_INPUTS, output));
    for (size_t done = 0; done < bytes; done += step)
        assert_ok(dk_output_write(output, content + done, DK_MIN(step, bytes - done)));
    assert_ok(dk_output_flush(output));
    assert_fails(dk_output_write(output, content, 1), DK_ERR_USAGE, "after its end");
    assert_ok(dk_output_commit(output));
    dk_output_close(output);
}

static void make_file(uint8_t stored[FILE_BYTES]) {
    write_sealed(&owners, CONTENT_BYTES, CONTENT_BYTES);
    dk_mapped_file file;
    assert_ok(dk_file_map(scratch("file").text, SIZE_MAX, &file));
    require(file.size == FILE_BYTES);
    memcpy(stored, file.data, FILE_BYTES);
    dk_file_unmap(&file);
}

/* In place, so that a reader that has the file open sees it. */
static void overwrite(const uint8_t *stored, size_t bytes) {
    FILE *file = fopen(scratch("file").text, "r+");
    require(file != NULL);
    require(fwrite(stored, 1, bytes, file) == bytes && fclose(file) == 0);
    require(truncate(scratch("file").text, (off_t)bytes) == 0);
}

static dk_status open_file(dk_sealed **sealed) {
    return dk_sealed_open(scratch("file").text, &trusteds, DK_SEALED_INPUTS, sealed);
}

static void assert_refused(const uint8_t *stored, size_t bytes, const char *words) {
    overwrite(stored, bytes);
    dk_sealed *sealed = NULL;
    assert_fails(open_file(&sealed), DK_ERR_INPUT, words);
    require(strstr(dk_last_error(), scratch("file").text) != NULL);
}

static void any_range_of_any_size_comes_back(void **state) {
    (void)state;
    const size_t sizes[] = {0,
                            1,
                            DK_CHUNK_BYTES - 1,
                            DK_CHUNK_BYTES,
                            DK_CHUNK_BYTES + 1,
                            2 * DK_CHUNK_BYTES,
                            CONTENT_BYTES};
    static uint8_t read[CONTENT_BYTES];
    uint64_t seed = 2;
    for (size_t i = 0; i < DK_COUNT(sizes); i++) {
        write_sealed(&owners, sizes[i], i % 2 ? 1000 : DK_CHUNK_BYTES);
        dk_sealed *sealed = NULL;
        assert_ok(open_file(&sealed));
        assert_int_equal(dk_sealed_size(sealed), sizes[i]);
        for (int trial = 0; trial < 50; trial++) {
            const size_t offset = trial ? (size_t)seeded_int(&seed, 0, (int)sizes[i]) : 0;
            const size_t count =
                trial ? (size_t)seeded_int(&seed, 0, (int)(sizes[i] - offset)) : sizes[i];
            assert_ok(dk_sealed_read(sealed, offset, read, count));
            require(memcmp(read, content + offset, count) == 0);
        }
        assert_fails(dk_sealed_read(sealed, sizes[i], read, 1), DK_ERR_INPUT, "holds less");
        assert_fails(dk_sealed_read(sealed, SIZE_MAX, read, 2), DK_ERR_INPUT, "holds less");
        dk_sealed_close(sealed);
    }
}

static void a_changed_byte_is_refused(void **state) {
    (void)state;
    static uint8_t stored[FILE_BYTES];
    make_file(stored);
    const struct {
        size_t end, step;
        const char *words;
    } parts[] = {{16, 1, "not a sealed file"},
                 {20, 1, "format"},
                 {24, 1, "changed in its header"},
                 {56, 1, "another trusted side's key"},
                 {88, 1, "another owner's key"},
                 {120, 1, "the header or chunk 1 of 4"},
                 {dk_chunk_offset(1), 863, "chunk 1 of 4 was changed"},
                 {dk_chunk_offset(2), 863, "chunk 2 of 4 was changed"},
                 {dk_chunk_offset(3), 863, "chunk 3 of 4 was changed"},
                 {FILE_BYTES, 1, "changed at its end"}};
    for (size_t i = 0; i < DK_COUNT(parts); i++)
        for (size_t at = i ? parts[i - 1].end : 0; at < parts[i].end; at += parts[i].step) {
            stored[at] ^= 0x80;
            assert_refused(stored, FILE_BYTES, parts[i].words);
            stored[at] ^= 0x80;
        }
    stored[20] = DK_SEALED_RESULT;
    assert_refused(stored, FILE_BYTES, "sealed as a result, not as inputs");
    dk_sealed *sealed = NULL;
    assert_fails(dk_sealed_open(scratch("file").text, &owners, DK_SEALED_RESULT, &sealed),
                 DK_ERR_INPUT, "the header or");
}

static void a_cut_or_lengthened_file_is_refused(void **state) {
    (void)state;
    static uint8_t stored[FILE_BYTES + 1];
    make_file(stored);
    for (size_t chunk = 0; chunk < 4; chunk++)
        for (size_t cut = 0; cut < 2 * DK_GCM_TAG_BYTES + 3; cut++)
            assert_refused(stored, dk_chunk_offset(chunk) + DK_GCM_TAG_BYTES + 1 - cut,
                           "truncated");
    assert_refused(stored, FILE_BYTES - 1, "truncated");
    assert_refused(stored, FILE_BYTES + 1, "changed at its end");
}

static void moved_and_foreign_chunks_are_refused(void **state) {
    (void)state;
    static uint8_t stored[FILE_BYTES], twin[FILE_BYTES], mixed[FILE_BYTES];
    make_file(stored);
    make_file(twin);
    const size_t second = dk_chunk_offset(1), third = dk_chunk_offset(2);

    memcpy(mixed, stored, FILE_BYTES);
    memcpy(mixed + second, stored + third, DK_STORED_CHUNK_BYTES);
    memcpy(mixed + third, stored + second, DK_STORED_CHUNK_BYTES);
    assert_refused(mixed, FILE_BYTES, "chunk 2 of 4 was changed, reordered");

    memcpy(mixed, stored, FILE_BYTES);
    memcpy(mixed + third, twin + third, DK_STORED_CHUNK_BYTES);
    assert_refused(mixed, FILE_BYTES, "chunk 3 of 4 was changed, reordered or taken from another");

    overwrite(stored, FILE_BYTES);
    dk_sealed *sealed = NULL;
    assert_ok(open_file(&sealed));
    overwrite(mixed, FILE_BYTES);
    uint8_t byte = 0;
    assert_ok(dk_sealed_read(sealed, 2 * DK_CHUNK_BYTES - 1, &byte, 1));
    assert_fails(dk_sealed_read(sealed, 2 * DK_CHUNK_BYTES, &byte, 1), DK_ERR_INPUT, "chunk 3");
    dk_sealed_close(sealed);
}

static void nobody_seals_in_anothers_name(void **state) {
    (void)state;
    assert_ok(dk_seal_key_generate(scratch("forger.key").text, NULL));
    dk_seal forged;
    assert_ok(dk_seal_agree(scratch("forger.key").text, DK_PARTY_OWNER, &owners.parties.trusted,
                            &forged));
    forged.parties.owner = owners.parties.owner;
    write_sealed(&forged, 10, 10);
    dk_sealed *sealed = NULL;
    assert_fails(open_file(&sealed), DK_ERR_INPUT, "the header or");
}

static void unfit_keys_are_refused(void **state) {
    (void)state;
    dk_seal seal;
    dk_public_key key = {{0}};
    assert_fails(dk_seal_agree(FIXTURES "owner.key", DK_PARTY_OWNER, &key, &seal), DK_ERR_INPUT,
                 "no secret");
    assert_fails(dk_public_key_load(FIXTURES "owner.key", &key), DK_ERR_INPUT, ".pub file");
    assert_fails(dk_public_key_derive(FIXTURES "trusted.pub", &key), DK_ERR_INPUT, ".key file");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_range_of_any_size_comes_back),
        cmocka_unit_test(a_changed_byte_is_refused),
        cmocka_unit_test(a_cut_or_lengthened_file_is_refused),
        cmocka_unit_test(moved_and_foreign_chunks_are_refused),
        cmocka_unit_test(nobody_seals_in_anothers_name),
        cmocka_unit_test(unfit_keys_are_refused),
    };
    return cmocka_run_group_tests(tests, set_up, NULL);
}
