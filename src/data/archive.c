#include "data/archive.h"

#include "base/memory.h"
#include "base/text.h"
#include "data/dataset/reader.h"

#define MAX_NAMES_SHOWN 8

dk_status dk_archive_refuse(zip_error_t *error) {
    if (dk_archives->zip_error_code_zip(error) == ZIP_ER_MEMORY)
        return dk_fail_memory();
    return dk_fail(DK_ERR_INPUT, "the archive is truncated, damaged or unsupported (%s)",
                   dk_archives->zip_error_strerror(error));
}

dk_status dk_archive_open(const dk_mapped_file *file, zip_t **archive) {
    DK_TRY(dk_archives_load());
    zip_error_t error;
    dk_archives->zip_error_init(&error);
    zip_source_t *source = dk_archives->zip_source_buffer_create(file->data, file->size, 0, &error);
    *archive = source ? dk_archives->zip_open_from_source(source, ZIP_RDONLY, &error) : NULL;
    const dk_status status = *archive ? DK_OK : dk_archive_refuse(&error);
    if (!*archive)
        dk_archives->zip_source_free(source);
    dk_archives->zip_error_fini(&error);
    return status;
}

dk_member_names dk_archive_names(zip_t *archive) {
    dk_member_names names = {""};
    const zip_int64_t count = dk_archives->zip_get_num_entries(archive, 0);
    for (zip_int64_t i = 0; i < DK_MIN(count, MAX_NAMES_SHOWN); i++) {
        const char *name = dk_archives->zip_get_name(archive, (zip_uint64_t)i, 0);
        dk_text_append(names.text, sizeof names.text, "%s%s", i ? ", " : "", name ? name : "?");
    }
    if (count > MAX_NAMES_SHOWN)
        dk_text_append(names.text, sizeof names.text, ", ...");
    return names;
}

static dk_status unpack(zip_file_t *entry, uint8_t *bytes, size_t size) {
    size_t done = 0;
    zip_int64_t got = 1;
    for (; done < size && got > 0; done += (size_t)DK_MAX(got, 0))
        got = dk_archives->zip_fread(entry, bytes + done, size - done);
    /* Reading past the end is also what makes libzip verify the checksum. */
    if (got > 0)
        got = dk_archives->zip_fread(entry, &(uint8_t){0}, 1);
    if (got < 0)
        return dk_archive_refuse(dk_archives->zip_file_get_error(entry));
    if (got > 0 || done < size)
        return dk_fail(DK_ERR_INPUT, "the archive is damaged: the array is not of its stated size");
    return DK_OK;
}

dk_status dk_archive_load(zip_t *archive, size_t archive_size, zip_int64_t index, uint8_t **bytes,
                          dk_npy *npy) {
    zip_stat_t info;
    if (dk_archives->zip_stat_index(archive, (zip_uint64_t)index, 0, &info) != 0)
        return dk_archive_refuse(dk_archives->zip_get_error(archive));
    DK_TRY(dk_dataset_make_room(info.size, DK_MIN(info.comp_size, archive_size), bytes));
    zip_file_t *entry = dk_archives->zip_fopen_index(archive, (zip_uint64_t)index, 0);
    if (!entry)
        return dk_archive_refuse(dk_archives->zip_get_error(archive));
    const dk_status status = unpack(entry, *bytes, info.size);
    (void)dk_archives->zip_fclose(entry);
    return status == DK_OK ? dk_npy_parse(*bytes, info.size, npy) : status;
}
