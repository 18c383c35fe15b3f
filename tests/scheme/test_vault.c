/* The vault against a disk that changes its pages, and the pads kept in it. */
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "rig.h"

#define PAGE_BYTES 70000 /* more than one chunk */

static uint8_t secret[PAGE_BYTES], page[PAGE_BYTES], other_page[PAGE_BYTES];

/* A new descriptor takes the lowest free number, so that is the vault's. */
static dk_vault *open_vault(int *fd) {
    const scratch_path folder = scratch("");
    dk_vault *vault = NULL;
    *fd = dup(STDERR_FILENO);
    require(*fd >= 0 && close(*fd) == 0);
    assert_ok(dk_vault_open(folder.text, &vault));
    memset(secret, 's', sizeof secret);
    return vault;
}

static void read_page(int fd, const dk_ticket *ticket, uint8_t *bytes) {
    require(pread(fd, bytes, PAGE_BYTES, (off_t)ticket->offset) == PAGE_BYTES);
}

static void write_page(int fd, const dk_ticket *ticket, const uint8_t *bytes) {
    require(pwrite(fd, bytes, PAGE_BYTES, (off_t)ticket->offset) == PAGE_BYTES);
}

static void expect_refusal(dk_vault *vault, const dk_ticket *ticket) {
    static const uint8_t zeros[PAGE_BYTES];
    static uint8_t got[PAGE_BYTES];
    assert_fails(dk_vault_read(vault, ticket, got), DK_ERR_INTEGRITY, "changed, swapped or");
    assert_memory_equal(got, zeros, sizeof got);
}

static void pages_come_back_and_the_file_shows_nothing(void **state) {
    (void)state;
    int fd = -1;
    dk_vault *vault = open_vault(&fd);
    dk_ticket tickets[2];
    for (size_t i = 0; i < 2; i++) {
        assert_ok(dk_vault_put(vault, secret, sizeof secret, &tickets[i]));
        assert_ok(dk_vault_read(vault, &tickets[i], page));
        assert_memory_equal(page, secret, sizeof page);
    }
    read_page(fd, &tickets[0], page);
    read_page(fd, &tickets[1], other_page);
    require(!memmem(page, sizeof page, secret, 8) && !memmem(page, sizeof page, other_page, 8));
    struct stat file;
    require(fstat(fd, &file) == 0 && file.st_nlink == 0);
    dk_vault_close(vault);
}

static void changed_swapped_and_cut_pages_are_refused(void **state) {
    (void)state;
    int fd = -1;
    dk_vault *vault = open_vault(&fd);
    dk_ticket tickets[2];
    for (size_t i = 0; i < 2; i++)
        assert_ok(dk_vault_put(vault, secret, sizeof secret, &tickets[i]));
    read_page(fd, &tickets[0], page);
    for (size_t at = 0; at < PAGE_BYTES; at += (PAGE_BYTES - 1) / 3) {
        page[at] ^= 1;
        write_page(fd, &tickets[0], page);
        expect_refusal(vault, &tickets[0]);
        page[at] ^= 1;
    }
    write_page(fd, &tickets[0], page);
    write_page(fd, &tickets[1], page);
    expect_refusal(vault, &tickets[1]);
    assert_ok(dk_vault_read(vault, &tickets[0], other_page));
    require(ftruncate(fd, PAGE_BYTES - 1) == 0);
    expect_refusal(vault, &tickets[0]);
    dk_vault_close(vault);
}

static void an_old_page_is_refused_in_its_old_place(void **state) {
    (void)state;
    int fd = -1;
    dk_vault *vault = open_vault(&fd);
    dk_ticket ticket;
    assert_ok(dk_vault_put(vault, secret, sizeof secret, &ticket));
    const dk_ticket first = ticket;
    read_page(fd, &ticket, page);
    dk_vault_discard(vault, &ticket);
    dk_vault_discard(vault, &ticket);
    assert_ok(dk_vault_put(vault, secret, sizeof secret, &ticket));
    require(ticket.offset == first.offset);
    write_page(fd, &ticket, page);
    expect_refusal(vault, &ticket);
    dk_vault_close(vault);

    /* After a restart, even the old page with its own ticket is worthless. */
    vault = open_vault(&fd);
    write_page(fd, &first, page);
    expect_refusal(vault, &first);
    dk_vault_close(vault);
}

static void a_missing_folder_is_named(void **state) {
    (void)state;
    dk_vault *vault = NULL;
    assert_fails(dk_vault_open(scratch("nowhere").text, &vault), DK_ERR_SYSTEM, "nowhere");
    assert_null(vault);
}

static void each_pad_is_handed_out_once_with_its_product(void **state) {
    (void)state;
    enum { PADS = 12, IN = 33, OUT = 7 };
    rig *r = rig_loaded(policy_of(&dk_scheme_slalom, 0, 1, 1), dk_conv_dense(IN, OUT), 0);
    dk_secret_key keys[PADS];
    assert_ok(dk_pads_stock(r->layer.state, PADS / 2));
    for (size_t i = 0; i < PADS; i++) {
        dk_pad pad;
        uint32_t product[OUT];
        assert_ok(dk_pads_take(r->layer.state, &pad));
        keys[i] = pad.key;
        for (size_t j = 0; j < i; j++)
            assert_memory_not_equal(&keys[i], &keys[j], sizeof keys[i]);
        assert_ok(dk_noise_replay(dk_blinder_noise(r->blinder), &pad.key));
        assert_ok(dk_noise_residues(dk_blinder_noise(r->blinder), r->requests, IN));
        reference_conv_modular(&r->conv, r->worker_weights, r->requests, r->replies);
        assert_ok(dk_pads_read_product(r->layer.state, &pad, product));
        assert_memory_equal(product, r->replies, sizeof product);
        dk_pads_spend(r->layer.state, &pad);
        assert_memory_equal(&pad.key, &(dk_secret_key){0}, sizeof pad.key);
    }
    rig_free(r);
}

static void a_forked_process_gets_no_pad(void **state) {
    (void)state;
    rig *r = rig_loaded(policy_of(&dk_scheme_slalom, 0, 1, 1), dk_conv_dense(4, 4), 0);
    assert_ok(dk_pads_stock(r->layer.state, 2));
    const pid_t child = fork();
    dk_pad pad;
    if (child == 0)
        _exit(dk_pads_take(r->layer.state, &pad));
    int status = 0;
    require(waitpid(child, &status, 0) == child && WEXITSTATUS(status) == DK_ERR_PRIVACY);
    rig_free(r);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(pages_come_back_and_the_file_shows_nothing),
        cmocka_unit_test(changed_swapped_and_cut_pages_are_refused),
        cmocka_unit_test(an_old_page_is_refused_in_its_old_place),
        cmocka_unit_test(a_missing_folder_is_named),
        cmocka_unit_test(each_pad_is_handed_out_once_with_its_product),
        cmocka_unit_test(a_forked_process_gets_no_pad),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
