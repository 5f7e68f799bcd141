//! A kernel that denies, fails and invents changes nothing about what is sealed.

use super::*;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

const FREE: &str = "/usr/bin/free";
/// It may open `/srv/` and what is below, and nothing else that is unsealed.
const LIMITED: &str = "/usr/bin/limited";
const TEXT: &str = "verify = yes\n";
const UNBACKED: u64 = 1 << 30;

/// `/etc/app` is a sealed folder. Of `/etc` and `/opt`, single files are sealed.
fn world() -> Machine {
    let root = tempfile::tempdir().unwrap();
    let at = |path: &str| {
        let outside = root.path().join(&path[1..]);
        fs::create_dir_all(outside.parent().unwrap()).unwrap();
        outside
    };
    for program in [FREE, LIMITED] {
        fs::write(at(program), program_file()).unwrap();
        fs::set_permissions(at(program), fs::Permissions::from_mode(0o755)).unwrap();
    }
    for file in ["/etc/app/config", "/etc/app/more/extra", "/opt/far", "/etc/single", "/etc/other"]
    {
        fs::write(at(file), TEXT).unwrap();
        fs::set_permissions(at(file), fs::Permissions::from_mode(0o640)).unwrap();
    }
    for (link, target) in [
        ("/bin", "usr/bin"),
        ("/etc/app/link", "../../opt/far"),
        ("/etc/app/more/here", "."),
        ("/etc/app/more/broken", "/opt/gone"),
        ("/etc/app/more/null", "/dev/null"),
    ] {
        symlink(target, at(link)).unwrap();
    }
    let programs = format!("[[program]]\npath = '{FREE}'\n[[program]]\npath = '{LIMITED}'");
    let open = "open = ['/srv/', '/etc/app/more/pid']";
    seal(root.path(), &format!("seal = ['/etc/app', '/etc/single']\n{programs}\n{open}"))
}

/// Opens a path while the kernel gives `answer` to every request.
fn open(thread: &Thread, (directory, path): (u64, &str), flags: u32, answer: i64) -> Result<u64> {
    let args = [directory, string(thread, DATA, path), flags.into()];
    finish(thread, thread.begin(__NR_openat, &args), answer)
}

fn contents(thread: &Thread, at: (u64, &str)) -> Result<String> {
    let file = open(thread, at, 0, thread.machine.fresh_number())?;
    alone(thread, __NR_read, &[file, BUFFER, PAGE]).map(|length| text(thread, length))
}

fn target(thread: &Thread, path: &str) -> Result<String> {
    let length = alone(thread, __NR_readlink, &[string(thread, DATA, path), BUFFER, PAGE])?;
    Ok(text(thread, length))
}

/// The path that the kernel is asked to open.
fn asked(thread: &Thread, (directory, path): (u64, &str)) -> String {
    let request = local(thread, __NR_openat, &[directory, string(thread, DATA, path)]);
    let shown = shown_path(thread, request.args[1]);
    assert_eq!(
        (request.number, thread.answer(failure(EPERM))),
        (__NR_openat, Returns(failure(EPERM)))
    );
    shown
}

#[test]
fn kinds_and_links_come_from_the_bundle() {
    let machine = world();
    let thread = start_in(&machine, FREE, "");
    let stat = |number, path| {
        alone(&thread, number, &[string(&thread, DATA, path), BUFFER])
            .map(|_| mode_and_size(&thread))
    };
    let file = Ok((S_IFREG | 0o640, TEXT.len() as u64));
    assert_eq!([stat(__NR_lstat, "/etc/single"), stat(__NR_stat, "/etc/app/link")], [file; 2]);
    assert_eq!(stat(__NR_lstat, "/etc/app/link"), Ok((S_IFLNK | 0o777, 13)));
    assert_eq!(stat(__NR_lstat, "/etc/app").unwrap().0 & S_IFMT, S_IFDIR);
    for (path, expected) in [
        ("/bin", Ok("usr/bin")),
        ("/etc/app/more/broken", Ok("/opt/gone")),
        ("/proc/self/exe", Ok(FREE)),
        ("/proc/self", Ok("100")),
        ("/proc/100/exe", Ok(FREE)),
        ("/bin/free", Err(EINVAL)),
        ("/usr", Err(EINVAL)),
        ("/opt", Err(EINVAL)),
        ("/proc", Err(EINVAL)),
        ("/etc/app/planted", Err(ENOENT)),
        ("/etc/app/more/broken/x", Err(ENOENT)),
        ("/opt/gone", Err(ENOENT)),
        ("/etc/single/", Err(ENOTDIR)),
    ] {
        assert_eq!(target(&thread, path), expected.map(String::from), "{path}");
    }
    let circle = |turns| format!("/etc/app/more/{}extra", "here/".repeat(turns));
    assert_eq!([40, 41].map(|turns| target(&thread, &circle(turns))), [Err(EINVAL), Err(ELOOP)]);
    assert_eq!(target(&thread, &format!("/etc/app/{}", "x".repeat(256))), Err(ENAMETOOLONG));

    // The C library then uses `stat`.
    let statx =
        |path| alone(&thread, __NR_statx, &[HERE, string(&thread, DATA, path), 0, 0, BUFFER]);
    assert_eq!(
        ["/etc/app/link", "/etc", "/etc/app/x"].map(statx),
        [ENOSYS, ENOSYS, ENOENT].map(Err)
    );
    let inode_of = |path| {
        stat(__NR_stat, path).map(|_| thread.get::<u64>(BUFFER + offset_of!(stat, st_ino) as u64))
    };
    let inodes =
        ["/etc/app/link", "/opt/far", "/etc/single", "/etc/app", "/etc/app/more"].map(inode_of);
    assert!(inodes[0] == inodes[1] && (1..5).all(|it| !inodes[it + 1..].contains(&inodes[it])));

    // The control: a name beside these is the kernel's.
    thread.show(
        local(&thread, __NR_readlink, &[string(&thread, DATA, "/etc/other"), BUFFER, 9]).args[2],
        b"/evil",
    );
    assert_eq!((thread.answer(5), &*text(&thread, 5)), (Returns(5), "/evil"));
}

#[test]
fn an_ancestor_is_a_folder_whatever_the_kernel_says() {
    let machine = world();
    let thread = start_in(&machine, FREE, "");
    let lstat = |path, claimed: u32, result| {
        let request = local(&thread, __NR_lstat, &[string(&thread, DATA, path), BUFFER]);
        thread.show(request.args[2] + offset_of!(stat, st_mode) as u64, &claimed);
        finish(&thread, thread.answer(result), 0).map(|_| mode_and_size(&thread).0)
    };
    assert_eq!(lstat("/etc", S_IFDIR | 0o700, 0), Ok(S_IFDIR | 0o700));
    assert_eq!(lstat("/etc", S_IFLNK, 0), Ok(S_IFDIR | 0o755));
    assert_eq!(lstat("/etc", S_IFDIR, failure(ENOENT)), Ok(S_IFDIR | 0o755));
    assert_eq!(
        [lstat("/var", S_IFLNK, 0), lstat("/var", 0, failure(ENOENT))],
        [Ok(S_IFLNK), Err(ENOENT)]
    );
}

#[test]
fn open_and_access_act_as_on_a_read_only_file_system() {
    let machine = world();
    let thread = start_in(&machine, LIMITED, "");
    for (path, flags, errno) in [
        ("/etc/app/planted", O_RDONLY, ENOENT),
        ("/etc/app/more/broken", O_RDONLY, ENOENT),
        ("/etc/app/new", O_CREAT | O_WRONLY, EROFS),
        ("/etc/app/new/deeper", O_CREAT | O_WRONLY, ENOENT),
        ("/etc/app/config", O_TRUNC, EROFS),
        ("/etc/app/config", O_DIRECTORY, ENOTDIR),
        ("/etc/app/link", O_NOFOLLOW, ELOOP),
        ("/etc/app/more/broken", O_CREAT | O_EXCL, EEXIST),
        ("/etc/app", O_WRONLY, EISDIR),
        ("/etc/app", O_CREAT, EISDIR),
        ("/etc/app", __O_TMPFILE | O_DIRECTORY | O_RDWR, EROFS),
        ("/etc/other", O_RDONLY, EACCES),
        ("/etc/app/more/null", O_RDONLY, EACCES),
        ("/proc/self/fd", O_RDONLY, EACCES),
        ("", O_RDONLY, ENOENT),
    ] {
        let args = [string(&thread, DATA, path), flags.into()];
        assert_eq!(alone(&thread, __NR_open, &args), Err(errno), "{path}");
    }
    assert_eq!(open(&thread, (HERE, "/etc/app/config"), O_NOFOLLOW, 5), Ok(5));
    assert_eq!(asked(&thread, (HERE, "/etc/app/more/pid")), "/etc/app/more/pid");

    let link = open(&thread, (HERE, "/etc/app/link"), O_PATH | O_NOFOLLOW | O_WRONLY, 6).unwrap();
    assert_eq!(
        alone(&thread, __NR_readlinkat, &[link, string(&thread, DATA, ""), BUFFER, 5]),
        Ok(5)
    );
    assert_eq!(
        (&*text(&thread, 5), alone(&thread, __NR_read, &[link, BUFFER, 1])),
        ("../..", Err(EBADF))
    );
    let folder = open(&thread, (HERE, "/etc/app"), O_DIRECTORY, 7).unwrap();
    assert_eq!(alone(&thread, __NR_read, &[folder, BUFFER, 1]), Err(EISDIR));
    assert_eq!(alone(&thread, __NR_getdents64, &[5, BUFFER, PAGE]), Err(ENOTDIR));

    for (path, mode, expected) in [
        ("/etc/app/config", R_OK, Ok(0)),
        ("/etc/app/config", X_OK, Err(EACCES)),
        ("/etc/app", W_OK, Err(EROFS)),
        ("/etc", R_OK | X_OK, Ok(0)),
        ("/bin/free", X_OK, Ok(0)),
        ("/etc/app/planted", F_OK, Err(ENOENT)),
    ] {
        assert_eq!(
            alone(&thread, __NR_access, &[string(&thread, DATA, path), mode.into()]),
            expected,
            "{path}"
        );
    }
    assert_eq!(thread.call(__NR_access, &[string(&thread, DATA, "/etc"), W_OK.into()], &[0]), 0);
}

#[test]
fn no_other_call_asks_the_kernel_about_what_is_sealed() {
    let machine = world();
    let thread = start_in(&machine, FREE, "");
    let (file, new) =
        (string(&thread, DATA + 64, "/etc/app/link"), string(&thread, DATA + 128, "/etc/app/new"));
    let (other, ancestor) =
        (string(&thread, DATA + 192, "/etc/other"), string(&thread, DATA + 256, "/etc"));
    let open = open(&thread, (HERE, "/etc/single"), 0, 5).unwrap();
    let calls: [(u32, &[u64], Result<u64>); 22] = [
        (__NR_unlink, &[file], Err(EROFS)),
        (__NR_unlinkat, &[HERE, new], Err(ENOENT)),
        (__NR_chmod, &[file], Err(EROFS)),
        (__NR_fchownat, &[HERE, file], Err(EROFS)),
        (__NR_truncate, &[file], Err(EROFS)),
        (__NR_utimensat, &[open, 0], Err(EROFS)),
        (__NR_rename, &[file, other], Err(EROFS)),
        (__NR_renameat2, &[HERE, other, HERE, file], Err(EROFS)),
        (__NR_link, &[file, other], Err(EXDEV)),
        (__NR_linkat, &[HERE, other, HERE, new], Err(EROFS)),
        (__NR_symlinkat, &[other, HERE, file], Err(EEXIST)),
        (__NR_mkdir, &[new], Err(EROFS)),
        (__NR_mkdirat, &[HERE, ancestor], Err(EEXIST)),
        (__NR_getxattr, &[file, other], Err(ENODATA)),
        (__NR_flistxattr, &[open], Ok(0)),
        (__NR_statfs, &[file, BUFFER], Ok(0)),
        (__NR_flock, &[open], Ok(0)),
        (__NR_fcntl, &[open, F_SETLK.into()], Ok(0)),
        (__NR_fcntl, &[open, F_GETFD.into()], Ok(0)),
        (__NR_ioctl, &[open, linux_raw_sys::ioctl::TCGETS.into()], Err(ENOTTY)),
        (__NR_inotify_add_watch, &[0, new], Err(ENOENT)),
        (__NR_execve, &[new], Err(ENOENT)),
    ];
    for (number, args, expected) in calls {
        assert_eq!(alone(&thread, number, args), expected, "call {number}");
    }
    alone(&thread, __NR_ioctl, &[open, linux_raw_sys::ioctl::FIONREAD.into(), BUFFER]).unwrap();
    assert_eq!(thread.get::<u32>(BUFFER) as usize, TEXT.len());
    // The control: unsealed names reach the kernel, each in its place.
    let request = local(&thread, __NR_rename, &[other, string(&thread, DATA, "/etc/moved")]);
    assert_eq!(
        [0, 1].map(|it| shown_path(&thread, request.args[it])),
        ["/etc/other", "/etc/moved"]
    );
    assert_eq!((thread.answer(0), thread.call(__NR_chmod, &[ancestor], &[0])), (Returns(0), 0));
}

#[test]
fn a_sealed_folder_has_no_new_sockets() {
    let machine = world();
    let thread = start_in(&machine, FREE, "/etc/app");
    let call = |number, path: &str, results| {
        let name = string(&thread, DATA, &format!("\x01\0{path}"));
        thread.call(number, &[0, name, path.len() as u64 + 3], results)
    };
    assert_eq!(call(__NR_connect, "planted", &[]), failure(ENOENT));
    assert_eq!(call(__NR_bind, "/etc/app/new", &[]), failure(EROFS));
    assert_eq!(call(__NR_connect, "/etc/single", &[]), failure(ENOENT));
    assert_eq!(call(__NR_bind, "link", &[]), failure(EROFS));
    for path in ["/etc/beside", "more/pid", "\0abstract"] {
        assert_eq!([call(__NR_bind, path, &[0]), call(__NR_connect, path, &[0])], [0; 2]);
    }
}

#[test]
fn a_sealed_folder_lists_its_own_entries_only() {
    let machine = world();
    let thread = start_in(&machine, LIMITED, "");
    let folder = open(&thread, (HERE, "/etc/app"), 0, 5).unwrap();
    assert_eq!(alone(&thread, __NR_getdents64, &[folder, BUFFER, 23]), Err(EINVAL));
    assert_eq!(list(&thread, folder), [".", "..", "config", "link", "more"]);
    assert_eq!(alone(&thread, __NR_getdents64, &[folder, BUFFER, PAGE]), Ok(0));
    assert_eq!(alone(&thread, __NR_lseek, &[folder, 3]), Ok(3));
    assert_eq!(list(&thread, folder), ["link", "more"]);
    // The manifest keeps the kernel's entries of an ancestor from it, but not the sealed ones.
    let ancestor = open(&thread, (HERE, "/etc"), 0, 6).unwrap();
    assert_eq!(list(&thread, ancestor), [".", "..", "app", "resolv.conf", "single"]);
}

#[test]
fn the_kernel_adds_to_an_ancestor_but_cannot_hide_or_repeat_a_sealed_entry() {
    let machine = world();
    let thread = start_in(&machine, FREE, "");
    let refused = open(&thread, (HERE, "/opt"), 0, failure(ENOENT)).unwrap();
    assert_eq!(list(&thread, refused), [".", "..", "far"]);

    let folder = open(&thread, (HERE, "/opt"), 0, 5).unwrap();
    let args = [folder, BUFFER, PAGE];
    assert_eq!(entries(&thread, alone(&thread, __NR_getdents64, &args).unwrap()).len(), 3);
    let tell = |outcome: Outcome, names: &[&str]| {
        let record = |name: &&str| format!("inodenum-offset-\x18\0\x0a{name:\0<5}");
        let records: String = names.iter().map(record).collect();
        thread.show(outcome.asks(Op::InterruptibleCall).args[1], records.as_bytes());
        thread.answer(records.len() as i64)
    };
    let names = |outcome| entries(&thread, finish(&thread, outcome, 0).unwrap());
    let again = tell(thread.begin(__NR_getdents64, &args), &[".", "..", "far"]);
    assert_eq!(names(tell(again, &["one", "gone", "two"])), [("one".into(), 5), ("two".into(), 6)]);
    assert_eq!(thread.call(__NR_getdents64, &args, &[failure(ENOENT)]), 0);
    assert_eq!(thread.call(__NR_lseek, &[folder, 5], &[0]), 5);
    assert_eq!(
        names(tell(thread.begin(__NR_getdents64, &args), &["one", "two"])),
        [("two".into(), 6)]
    );
}

#[test]
fn relative_names_stay_in_the_view() {
    let machine = world();
    let thread = start_in(&machine, FREE, "/var/tmp");
    assert_eq!(contents(&thread, (HERE, "../../etc//./single")).unwrap(), TEXT);
    assert_eq!(asked(&thread, (HERE, "single")), "single");
    // The kernel cannot keep a process out of a sealed folder.
    let outcome = thread.begin(__NR_chdir, &[string(&thread, DATA, "/etc/app/more/here")]);
    assert_eq!(finish(&thread, outcome, failure(ENOENT)), Ok(0));
    for thread in [&thread, &thread.spawn(SIGCHLD)] {
        assert_eq!(working_folder(thread).unwrap(), "/etc/app/more");
        assert_eq!(target(thread, "/proc/self/cwd").unwrap(), "/etc/app/more");
        assert_eq!(contents(thread, (HERE, "../link")).unwrap(), TEXT);
        assert_eq!(contents(thread, (HERE, "planted")), Err(ENOENT));
    }
    assert_eq!(alone(&thread, __NR_getcwd, &[BUFFER, 13]), Err(ERANGE));
    for (path, errno) in [("extra", ENOTDIR), ("planted", ENOENT)] {
        assert_eq!(alone(&thread, __NR_chdir, &[string(&thread, DATA, path)]), Err(errno));
    }
    assert_eq!(alone(&thread, __NR_chroot, &[string(&thread, DATA, ".")]), Err(EPERM));

    // The kernel gets a descriptor for its own copy of the folder, which can read nothing.
    let request = thread.begin(__NR_open, &[string(&thread, DATA, "..")]).asks(Op::Call);
    assert_eq!(
        (&*shown_path(&thread, request.args[1]), request.args[2]),
        ("..", u64::from(O_PATH))
    );
    let folder = finish(&thread, thread.answer(5), 0).unwrap();
    assert_eq!(contents(&thread, (folder, "more/extra")).unwrap(), TEXT);
    assert_eq!(contents(&thread, (HERE, "/dev/fd/5/config")).unwrap(), TEXT);
    for leaves in ["../other/../x", "more/null"] {
        assert_eq!(asked(&thread, (folder, leaves)), leaves);
    }

    let list = [string(&thread, DATA + 64, "name"), 0];
    let args = [string(&thread, DATA, "../../../bin/limited"), thread.put(BUFFER, &list)];
    assert_eq!(thread.call(__NR_execve, &args, &[failure(ENOENT)]), failure(EIO));
    let successor =
        machine.attach(thread.begin(__NR_execve, &args).asks(Op::Exec).args[0]).unwrap();
    successor.answer(9);
    assert_eq!(
        [contents(&successor, (HERE, "extra")), contents(&successor, (folder, "config"))],
        [Ok(TEXT.into()), Ok(TEXT.into())]
    );
}

#[test]
fn the_kernel_names_an_unsealed_working_folder_but_is_held_to_its_word() {
    let machine = world();
    let tell = |thread: &Thread, request: Request, folder: &str| {
        thread.show(request.args[0], format!("{folder}\0").as_bytes());
        thread.answer(folder.len() as i64 + 1)
    };
    let thread = start_in(&machine, FREE, "");
    assert_eq!(asked(&thread, (HERE, "config")), "config");
    assert_eq!(tell(&thread, local(&thread, __NR_getcwd, &[BUFFER, PAGE]), "/etc/app"), Returns(9));
    assert_eq!(contents(&thread, (HERE, "config")).unwrap(), TEXT);

    // An unsealed link may lead into a sealed folder.
    local(&thread, __NR_chdir, &[string(&thread, DATA, "/var/link")]);
    assert_eq!(tell(&thread, thread.answer(0).asks(Op::Call), "/etc/app/more"), Returns(0));
    assert_eq!(contents(&thread, (HERE, "extra")).unwrap(), TEXT);

    // A late answer does not undo another thread's move.
    let sibling = thread.spawn(CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD);
    local(&thread, __NR_chdir, &[string(&thread, DATA, "/var")]);
    let request = thread.answer(0).asks(Op::Call);
    assert_eq!(sibling.call(__NR_chdir, &[string(&sibling, DATA, "/etc/app")], &[0]), 0);
    tell(&thread, request, "/var");
    assert_eq!(working_folder(&thread).unwrap(), "/etc/app");

    for planted in ["/etc/app/planted", "/etc/app/planted/deeper"] {
        let thread = start_in(&machine, FREE, planted);
        assert_eq!(
            (working_folder(&thread), contents(&thread, (HERE, "x"))),
            (Err(ENOENT), Err(ENOENT))
        );
    }
    // The kernel's choice of folder does not bring a relative name under `open`.
    assert_eq!(contents(&start_in(&machine, LIMITED, "/srv"), (HERE, ".curlrc")), Err(EACCES));
}

#[test]
fn a_sealed_file_opens_whatever_the_kernel_refuses() {
    let machine = world();
    let thread = start_in(&machine, FREE, "");
    let read =
        |file| alone(&thread, __NR_pread64, &[file, BUFFER, PAGE]).map(|it| text(&thread, it));
    // An error, a number in use, and no number at all.
    for answer in [failure(EMFILE), failure(ENOENT), 1, i64::MAX] {
        let file = open(&thread, (HERE, "/etc/single"), 0, answer).unwrap();
        let copy = finish(&thread, thread.begin(__NR_dup, &[file]), answer).unwrap();
        assert_eq!((file, copy, read(copy)), (UNBACKED, UNBACKED + 1, Ok(TEXT.into())));
        assert_eq!(thread.call(__NR_dup2, &[file, 0], &[failure(ENOENT)]), 0);
        assert_eq!(thread.call(__NR_fcntl, &[0, F_SETFD.into(), 1], &[failure(ENOENT)]), 0);
        assert_eq!(
            (alone(&thread, __NR_fcntl, &[0, F_GETFD.into()]), read(0)),
            (Ok(1), Ok(TEXT.into()))
        );
        assert_eq!(thread.call(__NR_close, &[0], &[failure(ENOENT)]), 0);
        assert_eq!([file, copy].map(|it| alone(&thread, __NR_close, &[it])), [Ok(0); 2]);
    }
    assert_eq!(open(&thread, (HERE, "/etc/other"), 0, failure(EMFILE)), Err(EMFILE));
}

#[test]
fn a_process_ends_rather_than_miss_a_sealed_file() {
    let machine = world();
    let thread = start_in(&machine, FREE, "");
    thread.begin(__NR_open, &[string(&thread, DATA, "/etc/single")]).asks(Op::Call);
    pool::set_limit(0);
    assert_eq!(thread.answer(5).asks(Op::Die).args[0], u64::from(SIGKILL));
    assert_eq!(thread.run(), Gone);
}
