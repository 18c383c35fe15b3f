#include "support/unit.h"

#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"

static dk_status save(const char *path, const char *text) {
    return dk_file_save(path, 0666, text, strlen(text));
}

static void assert_holds(const char *path, const char *text) {
    dk_mapped_file file;
    assert_ok(dk_file_map(path, strlen(text), &file));
    assert_int_equal(file.size, strlen(text));
    assert_memory_equal(file.data, text, file.size);
    dk_file_unmap(&file);
}

static mode_t mode_of(const char *path) {
    struct stat info;
    require(lstat(path, &info) == 0);
    return info.st_mode;
}

/* Hidden ones too. */
static size_t count_entries(void) {
    glob_t found;
    require(glob("*", GLOB_PERIOD, NULL, &found) == 0);
    const size_t count = found.gl_pathc - 2;
    globfree(&found);
    return count;
}

static int enter_empty_folder(void **state) {
    (void)state;
    scratch_path folder = scratch("XXXXXX");
    umask(022);
    return mkdtemp(folder.text) ? chdir(folder.text) : -1;
}

static void mapping_takes_only_regular_files_within_the_limit(void **state) {
    (void)state;
    assert_ok(save("empty", ""));
    assert_holds("empty", "");
    assert_ok(save("five", "12345"));
    require(mkfifo("pipe", 0600) == 0);
    dk_mapped_file file;
    assert_fails(dk_file_map("five", 4, &file), DK_ERR_INPUT, "five has 5 bytes");
    assert_fails(dk_file_map("absent", 4, &file), DK_ERR_INPUT, "absent: No such file");
    assert_fails(dk_file_map(".", 4, &file), DK_ERR_INPUT, "a folder");
    assert_fails(dk_file_map("pipe", 4, &file), DK_ERR_INPUT, "a pipe");
}

static void folders_are_made_for_their_owner(void **state) {
    (void)state;
    assert_ok(dk_make_folders("a//b/c/"));
    assert_ok(dk_make_folders("a/b"));
    assert_int_equal(mode_of("a/b/c"), S_IFDIR | 0700);
    assert_ok(save("file", ""));
    assert_fails(dk_make_folders("file"), DK_ERR_INPUT, "not a folder");
    assert_fails(dk_make_folders("file/below"), DK_ERR_SYSTEM, "Not a directory");
}

static void an_output_appears_at_the_commit(void **state) {
    (void)state;
    dk_output *output = NULL;
    assert_ok(dk_output_open("new", 0666, &output));
    assert_ok(dk_output_write(output, "..cd", 4));
    assert_ok(dk_output_write_at(output, 0, "ab", 2));
    assert_ok(dk_output_write(output, "e", 1));
    assert_ok(dk_output_flush(output));
    assert_int_equal(access("new", F_OK), -1);
    assert_ok(dk_output_commit(output));
    dk_output_close(output);
    assert_holds("new", "abcde");
    assert_int_equal(mode_of("new"), S_IFREG | 0644);
    assert_int_equal(count_entries(), 1);
}

static void a_discarded_output_leaves_no_trace(void **state) {
    (void)state;
    assert_ok(save("kept", "old"));
    dk_output *output = NULL;
    assert_ok(dk_output_open("kept", 0666, &output));
    assert_ok(dk_output_write(output, "new", 3));
    dk_output_close(output);
    assert_holds("kept", "old");
    assert_int_equal(count_entries(), 1);
}

static void a_replaced_file_keeps_its_mode(void **state) {
    (void)state;
    assert_ok(dk_file_save("private", 0600, "longer text", 11));
    assert_ok(save("private", "short"));
    assert_holds("private", "short");
    assert_int_equal(mode_of("private"), S_IFREG | 0600);
}

static void running_out_of_room_harms_no_file(void **state) {
    (void)state;
    assert_ok(save("kept", "old"));
    struct rlimit before;
    require(getrlimit(RLIMIT_FSIZE, &before) == 0 && signal(SIGXFSZ, SIG_IGN) != SIG_ERR);
    require(setrlimit(RLIMIT_FSIZE, &(struct rlimit){4, before.rlim_max}) == 0);
    const dk_status status = save("kept", "more than four bytes");
    require(setrlimit(RLIMIT_FSIZE, &before) == 0);
    assert_fails(status, DK_ERR_SYSTEM, "cannot write kept: File too large");
    assert_holds("kept", "old");
    assert_int_equal(count_entries(), 1);
}

static void links_are_written_through(void **state) {
    (void)state;
    assert_ok(dk_make_folders("sub"));
    require(symlink("sub/inner", "outer") == 0 && symlink("target", "sub/inner") == 0);
    assert_ok(save("outer", "created"));
    assert_holds("sub/target", "created");
    require(symlink(scratch("far").text, "sub/absolute") == 0);
    assert_ok(save(scratch("far").text, "old"));
    assert_ok(save("sub/absolute", "replaced"));
    assert_holds(scratch("far").text, "replaced");
    assert_true(S_ISLNK(mode_of("outer")) && S_ISLNK(mode_of("sub/absolute")));
}

static void a_hopeless_name_fails_before_any_work(void **state) {
    (void)state;
    static char long_name[PATH_MAX + 1];
    memset(long_name, 'x', PATH_MAX);
    require(symlink("loop", "loop") == 0);
    dk_output *output = NULL;
    assert_fails(dk_output_open("", 0666, &output), DK_ERR_INPUT, "empty");
    assert_fails(dk_output_open(".", 0666, &output), DK_ERR_INPUT, "is a folder");
    assert_fails(dk_output_open("absent/", 0666, &output), DK_ERR_INPUT, "is a folder");
    assert_fails(dk_output_open("absent/file", 0666, &output), DK_ERR_SYSTEM, "No such file");
    assert_fails(dk_output_open("loop", 0666, &output), DK_ERR_SYSTEM, "symbolic links");
    assert_fails(dk_output_open(long_name, 0666, &output), DK_ERR_INPUT, "too long");
    long_name[NAME_MAX + 1] = '\0';
    assert_fails(dk_output_open(long_name, 0666, &output), DK_ERR_SYSTEM, "too long");
    assert_null(output);
}

/* `reader` is the far end of the stream at `path`. */
static void assert_streams(const char *path, int reader) {
    dk_output *output = NULL;
    assert_ok(dk_output_open(path, 0666, &output));
    assert_ok(dk_output_write(output, "discarded", 9));
    dk_output_close(output);
    assert_ok(save(path, "sent"));
    char received[16] = "";
    assert_int_equal(read(reader, received, sizeof received - 1), 4);
    assert_string_equal(received, "sent");
    close(reader);
}

static void a_pipe_gets_only_what_is_committed(void **state) {
    (void)state;
    require(mkfifo("pipe", 0600) == 0);
    assert_streams("pipe", open("pipe", O_RDONLY | O_NONBLOCK));
    assert_true(S_ISFIFO(mode_of("pipe")));
}

static void a_device_gets_only_what_is_committed(void **state) {
    (void)state;
    const int terminal = posix_openpt(O_RDWR | O_NOCTTY);
    if (terminal < 0)
        skip_for("terminal", "cannot open a pseudo-terminal");
    char path[64];
    require(unlockpt(terminal) == 0 && ptsname_r(terminal, path, sizeof path) == 0);
    assert_streams(path, terminal);
}

static void redirected_standard_output_is_continued(void **state) {
    (void)state;
    assert_ok(save("log", "before "));
    const int log = open("log", O_WRONLY | O_APPEND);
    const int original = dup(STDOUT_FILENO);
    require(fflush(stdout) == 0 && dup2(log, STDOUT_FILENO) >= 0);
    const dk_status status = save("/proc/self/fd/1", "report");
    require(dup2(original, STDOUT_FILENO) >= 0);
    assert_ok(status);
    assert_int_equal(write(log, " after", 6), 6);
    assert_holds("log", "before report after");
    close(log);
    close(original);
}

#define file_test(name) cmocka_unit_test_setup(name, enter_empty_folder)

int main(void) {
    const struct CMUnitTest tests[] = {
        file_test(mapping_takes_only_regular_files_within_the_limit),
        file_test(folders_are_made_for_their_owner),
        file_test(an_output_appears_at_the_commit),
        file_test(a_discarded_output_leaves_no_trace),
        file_test(a_replaced_file_keeps_its_mode),
        file_test(running_out_of_room_harms_no_file),
        file_test(links_are_written_through),
        file_test(a_hopeless_name_fails_before_any_work),
        file_test(a_pipe_gets_only_what_is_committed),
        file_test(a_device_gets_only_what_is_committed),
        file_test(redirected_standard_output_is_continued),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
