//! Names the format of a file in which no vertex was found.

/// Enough to get past a licence at the top.
const HEAD_CHARS: usize = 1 << 14;
const CONVERT: &str =
    "a topology must be GML or GraphML, which networkx, igraph and Gephi can write";

pub fn refusal(text: &str) -> Option<String> {
    let head: String = text.trim_start().chars().take(HEAD_CHARS).collect();
    let head = head.to_lowercase();
    if head.starts_with('<') {
        xml_refusal(&head)
    } else {
        text_refusal(&head)
    }
}

fn xml_refusal(head: &str) -> Option<String> {
    let format =
        if head.contains("<shadow") || head.contains("<topology") && head.contains("<![cdata[") {
            return Some(
            "this is a Shadow 1.x configuration; name the GraphML file of its <topology> instead, \
             or save the CDATA there as one"
                .into(),
        );
        } else if head.contains("<gexf") {
            "GEXF"
        } else if head.contains("xgmml") {
            "XGMML"
        } else if head.contains("<html") {
            return Some("this is a web page; download the raw GML or GraphML file instead".into());
        } else {
            return None;
        };
    Some(format!("this is {format}; {CONVERT}"))
}

fn text_refusal(head: &str) -> Option<String> {
    let has_line = |start: &str| {
        head.lines()
            .any(|line| line.trim_start().starts_with(start))
    };
    let first_bracket = head.chars().find(|c| "[{".contains(*c));
    let format = if head.starts_with('{') {
        "JSON, such as node-link data"
    } else if first_bracket == Some('{') && ["graph", "digraph", "strict"].into_iter().any(has_line)
    {
        "Graphviz DOT"
    } else if has_line("*vertices") {
        "Pajek"
    } else if has_line("general:") && has_line("network:") {
        return Some(
            "this is a Shadow configuration; name the GML file of its network graph instead, or \
             save the inline graph as one"
                .into(),
        );
    } else if first_bracket != Some('[') && !head.is_empty() && !has_line("graph") {
        return Some(format!("there is no `graph [` here; {CONVERT}"));
    } else {
        return None;
    };
    Some(format!("this is {format}; {CONVERT}"))
}
