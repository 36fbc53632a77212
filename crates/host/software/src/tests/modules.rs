use vtsim_protocol::modules::ModuleRequest;

use super::*;
use crate::modules::ModuleFolder;

#[test]
fn a_module_comes_after_those_that_it_needs_and_is_found_by_its_aliases() {
    let folder = made_by(
        r#"module() {
            mkdir -p "kernel/${1%/*}"
            printf '%s\n' "__attribute__((section(\".modinfo\"))) const char facts[] = \"$2\";" | cc -c -x c -o "kernel/$1.ko" -
        }
        module net/tunnel 'depends=udp-base,gone\0alias=rtnl-link-tunnel\0alias=block-major-7-*'
        module net/udp-base 'depends=ip_base'
        module net/ip_base 'depends=udp_base'
        module drivers/gpu/card 'alias=rtnl-link-tunnel'
        xz kernel/net/tunnel.ko; echo kernel/net/ipv6/ipv6.ko >modules.builtin"#,
    );
    for has_index in [false, true] {
        let mut modules = ModuleFolder::open(folder.path());
        if has_index {
            let index = "alias rtnl-link-tunnel card\nalias rtnl-link-tunnel tunnel\n\
                alias block-major-7-* tunnel\n";
            std::fs::write(folder.path().join("modules.alias"), index).unwrap();
        }
        let mut ask = |name: &str, loaded: &[&str]| {
            let loaded = loaded.iter().map(|&name| name.into()).collect();
            let reply = modules.answer(&ModuleRequest {
                name: name.into(),
                loaded,
            });
            reply.map(|modules| Vec::from_iter(modules.into_iter().map(|module| module.name)))
        };
        for name in ["tunnel", "rtnl-link-tunnel", "block-major-7-0"] {
            assert_eq!(ask(name, &[]).unwrap(), ["ip_base", "udp_base", "tunnel"]);
        }
        assert_eq!(ask("tunnel", &["udp_base"]).unwrap(), ["tunnel"]);
        assert!(ask("ipv6", &[]).unwrap().is_empty());
        assert!(
            ask("../kernel/net/tunnel", &[])
                .unwrap_err()
                .contains("has no module")
        );
    }
}
