/* Preloaded into the daemon, its children and the commands that a fault test starts. See trap.py.
 *
 * Each file system call under one folder gets a line, "ROLE CALL PATH". The nth line that matches a pattern
 * stops its process before the call is made, or makes the call fail. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { OFF, WATCH, HALT, FAIL };

static struct {
    int action, countdown, begun, skip_syncs, pid, used;
    char root[1024], begin[1024], pattern[1024], hit[1024], log[1 << 22];
} *shared;
static const char *role = "command";

__attribute__((constructor)) static void attach(void) {
    int fd = syscall(SYS_openat, AT_FDCWD, getenv("FAULT_TRAP"), O_RDWR);
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (shared == MAP_FAILED) abort();
    close(fd);
    char line[4096];
    fd = syscall(SYS_openat, AT_FDCWD, "/proc/self/cmdline", O_RDONLY);
    long size = syscall(SYS_read, fd, line, sizeof line);
    close(fd);
    if (memmem(line, size, "\0serve", 7)) role = "daemon";
    if (memmem(line, size, "store.child", 11)) {
        role = "worker";
        /* Only the applier inherits the locked folders. */
        struct stat found;
        for (fd = 3; fd < 2048; fd++)
            if (!fstat(fd, &found) && S_ISDIR(found.st_mode)) role = "applier";
    }
}

/* Whether the call must fail. It names its file by a descriptor, a path, or a path under a descriptor. */
static int springs(const char *call, int fd, const char *name) {
    if (!shared || shared->action == OFF) return 0;
    char link[64], path[2048] = "", line[1000];
    int before = errno;
    if (fd >= 0) {
        snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
        if (readlink(link, path, 1000) > 0 && name) strcat(path, "/");
    }
    if (name) strncat(path, name, 1000);
    errno = before;
    size_t root = strlen(shared->root);
    if (strncmp(path, shared->root, root)) return 0;
    int size = snprintf(line, sizeof line, "%s %s %.900s", role, call, path + root);
    if (!shared->begun && fnmatch(shared->begin, line, FNM_EXTMATCH)) return 0;
    shared->begun = 1;
    int at = __sync_fetch_and_add(&shared->used, size + 1);
    if (at + size < (int)sizeof shared->log) memcpy(shared->log + at, line, size), shared->log[at + size] = '\n';
    if (shared->action == WATCH || fnmatch(shared->pattern, line, FNM_EXTMATCH)) return 0;
    if (__sync_sub_and_fetch(&shared->countdown, 1)) return 0;
    int action = shared->action;
    strcpy(shared->hit, line);
    __atomic_store_n(&shared->pid, getpid(), __ATOMIC_SEQ_CST);
    while (action == HALT) pause();
    errno = EIO;
    return 1;
}

#define WRAP(type, symbol, call, fd, name, parameters, arguments) \
    type symbol parameters {                                      \
        static type(*real) parameters;                            \
        if (!real) real = dlsym(RTLD_NEXT, #symbol);              \
        return springs(call, fd, name) ? -1 : real arguments;     \
    }
#define WRAP_SYNC(symbol)                                                      \
    int symbol(int fd) {                                                       \
        if (springs(#symbol, fd, NULL)) return -1;                             \
        return shared && shared->skip_syncs ? 0 : syscall(SYS_##symbol, fd);   \
    }
#define WRAP_OPEN(symbol)                                                      \
    int symbol(const char *path, int flags, ...) {                             \
        va_list rest;                                                          \
        va_start(rest, flags);                                                 \
        int mode = va_arg(rest, int);                                          \
        va_end(rest);                                                          \
        if (springs(flags & O_CREAT ? "create" : "open", -1, path)) return -1; \
        return syscall(SYS_openat, AT_FDCWD, path, flags, mode);               \
    }

WRAP_SYNC(fsync)
WRAP_SYNC(fdatasync)
WRAP_SYNC(syncfs)
WRAP_OPEN(open)
WRAP_OPEN(open64)
WRAP(ssize_t, read, "read", fd, NULL, (int fd, void *data, size_t size), (fd, data, size))
WRAP(ssize_t, pread64, "read", fd, NULL, (int fd, void *data, size_t size, off64_t at), (fd, data, size, at))
WRAP(ssize_t, write, "write", fd, NULL, (int fd, const void *data, size_t size), (fd, data, size))
WRAP(ssize_t, pwrite64, "write", fd, NULL, (int fd, const void *data, size_t size, off64_t at), (fd, data, size, at))
WRAP(ssize_t, sendfile64, "write", fd, NULL, (int fd, int from, off64_t *at, size_t size), (fd, from, at, size))
WRAP(int, ftruncate64, "truncate", fd, NULL, (int fd, off64_t size), (fd, size))
WRAP(int, rename, "rename", -1, to, (const char *from, const char *to), (from, to))
WRAP(int, unlink, "unlink", -1, path, (const char *path), (path))
WRAP(int, unlinkat, "unlink", fd, path, (int fd, const char *path, int flags), (fd, path, flags))
WRAP(int, mkdir, "mkdir", -1, path, (const char *path, mode_t mode), (path, mode))
WRAP(int, rmdir, "rmdir", -1, path, (const char *path), (path))
WRAP(int, chmod, "chmod", -1, path, (const char *path, mode_t mode), (path, mode))
WRAP(int, stat64, "stat", -1, path, (const char *path, struct stat64 *found), (path, found))
WRAP(int, lstat64, "stat", -1, path, (const char *path, struct stat64 *found), (path, found))
