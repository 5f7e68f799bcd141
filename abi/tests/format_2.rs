//! The first bundle of format 2, in which the folder `/etc/app` is sealed. Every later release must
//! open it whole, so neither it nor the values here may change.

use postern_abi::bundle::{Bundle, Error, Header, Kind, Node, digest};
use zerocopy::{FromBytes, IntoBytes};

#[repr(align(8))]
struct Aligned<T: ?Sized>(T);

static SAMPLE: &Aligned<[u8]> = &Aligned(*include_bytes!("data/format-2.bundle"));

/// Steps down from the root, without following links.
fn node<'a>(bundle: &Bundle<'a>, path: &str) -> &'a Node {
    let step = |folder, name: &str| bundle.child(folder, name.as_bytes()).expect(name);
    path.split('/').skip(1).fold(&bundle.nodes[0], step)
}

#[test]
fn the_view_keeps_its_folders_and_links() {
    let bundle = Bundle::parse(&SAMPLE.0).unwrap();
    let text = |text| std::str::from_utf8(bundle.text(text)).unwrap();
    let folder = node(&bundle, "/etc/app");
    assert_eq!((folder.kind(), folder.mode), (Kind::Folder, 0o750));
    let entry = |it: &Node| (text(it.name), it.kind(), text(it.path), text(it.target));
    assert_eq!(
        bundle.children(folder).iter().map(entry).collect::<Vec<_>>(),
        [
            (".", Kind::Folder, "/etc/app", ""),
            ("..", Kind::Ancestor, "/etc", ""),
            ("broken", Kind::Link, "/etc/app/broken", "/gone"),
            ("config", Kind::File, "/etc/app/config", ""),
            ("link", Kind::Link, "/etc/app/link", "../../opt/far"),
            ("pipe", Kind::Unsealed, "/etc/app/pipe", ""),
        ]
    );
    assert_eq!(node(&bundle, "/gone").kind(), Kind::Absent);
    let far = node(&bundle, "/etc/app/../../../opt/./far").file as usize;
    assert_eq!(bundle.contents(&bundle.files[far]), b"far\n");
    assert_eq!([bundle.find(b"/opt/far"), bundle.find(b"/etc/app/link")], [Some(far); 2]);
}

#[test]
fn a_node_that_refers_to_nothing_is_refused() {
    let bundle = Bundle::parse(&SAMPLE.0).unwrap();
    let file = node(&bundle, "/opt/far");
    let offset = std::ptr::from_ref(file) as usize - SAMPLE.0.as_ptr() as usize;
    let parse = |edit: fn(&mut Node)| {
        let mut words = vec![0u64; SAMPLE.0.len() / 8];
        let bytes = words.as_mut_bytes();
        bytes.copy_from_slice(&SAMPLE.0);
        edit(Node::mut_from_prefix(&mut bytes[offset..]).unwrap().0);
        let digest = digest(bytes);
        Header::mut_from_prefix(bytes).unwrap().0.digest = digest;
        Bundle::parse(bytes).map(drop)
    };
    let edits: [fn(&mut Node); 4] = [
        |it| it.kind = 6,
        |it| it.file = 3,
        |it| it.child_count = 1000,
        |it| it.target.length = 1 << 20,
    ];
    assert_eq!(edits.map(parse), [Err(Error::Table("nodes")); 4]);
    assert_eq!(parse(|it| it.file = 0), Ok(()));
}
