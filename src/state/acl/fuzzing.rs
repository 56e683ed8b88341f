//! The fuzz target for ACL files, and so for rules.

use shardis_shard::command::OwnedArgs;

use super::Users;
use super::file::{parse, text_of};
use crate::base::fuzzing::Target;
use crate::config::settings::access::DefaultChannels;
use crate::state::registry::Registry;

const REQUESTS: &[&str] = &[
    "get k",
    "set k v get",
    "rename k l",
    "select 1",
    "config get x",
    "publish c m",
    "psubscribe c*",
];

/// Users that are saved and loaded again must read the same, and be allowed the same.
pub const ACL: Target = Target {
    name: "acl",
    run: |text| {
        let load = |text| parse("", text, &Users::default(), DefaultChannels::None);
        let Ok(users) = load(text) else { return };
        let saved = text_of(&users);
        let reread = load(&saved).unwrap_or_else(|problem| panic!("{problem}"));
        assert_eq!(text_of(&reread).escape_ascii().to_string(), saved.escape_ascii().to_string());
        for request in REQUESTS {
            let args: OwnedArgs = request.split(' ').collect();
            let command = Registry::get().resolve(&args.args()).ok().expect("a command");
            for (user, again) in users.iter().zip(reread.iter()) {
                let [before, after] =
                    [user, again].map(|it| it.check(command, &args.args()).is_ok());
                assert_eq!(before, after, "{request}");
            }
        }
    },
    seeds: || {
        let hash = "5e".repeat(32);
        Vec::from([
            "user a on >one >two <one ~k* %R~l %W~m &c +@read -@dangerous +config|get +select|1",
            "# note\nuser default off nopass allkeys allchannels allcommands -set -config|set\n",
            "user b reset (+get ~k) ( -@all +@pubsub &c* ) clearselectors (nocommands %RW~*)",
            &format!("user c #{hash} !{hash} resetpass resetkeys resetchannels sanitize-payload"),
        ]
        .map(Vec::from))
    },
};
