//! The openai package, streaming from stand-in servers that each keep a cache of prefixes.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::json;
use testkit::Ringway;

use super::program::{Client, Program, Server};
use super::recipe::Recipe;

const CONVERSATIONS: usize = 60;
const TURNS: usize = 6;
/// The client's ways to mark a conversation, which it takes in turn.
const KINDS: usize = 6;

#[derive(Deserialize)]
struct Turn {
    server: String,
    tokens: u32,
    cached: u32,
}

/// Each conversation's turns, on servers that start cold.
async fn converse(recipe: Recipe) -> Vec<Vec<Turn>> {
    let servers = Server::several(&["a", "b", "c"], &Program::script("llm_server.py")).await;
    let ringway = Ringway::start(&recipe.config(servers.iter().map(|s| s.entry("")))).await;
    let command = json!(["converse", ringway.address(), CONVERSATIONS, TURNS]);
    let conversations: Vec<Vec<Turn>> = Client::start("llm_client.py").ask(command).await;
    assert_eq!(conversations.iter().flatten().count(), CONVERSATIONS * TURNS);
    conversations
}

fn servers<'a>(turns: impl IntoIterator<Item = &'a Turn>) -> BTreeSet<&'a str> {
    turns.into_iter().map(|turn| &*turn.server).collect()
}

/// The percentage of prompt tokens that came from a cache.
fn hit_rate(conversations: &[Vec<Turn>]) -> f64 {
    let sum = |of: fn(&Turn) -> u32| f64::from(conversations.iter().flatten().map(of).sum::<u32>());
    100.0 * sum(|turn| turn.cached) / sum(|turn| turn.tokens)
}

#[tokio::test]
async fn every_turn_of_a_conversation_reaches_the_server_that_has_its_prefix() {
    // A check that is late on a busy machine must not move a conversation.
    let recipe = Recipe::shipped("llm-serving")
        .swap("[pool.web.health]\n", "[pool.web.health]\ntimeout = \"20s\"\ninterval = \"30s\"\n");
    let keyed = converse(recipe).await;
    for (number, turns) in keyed.iter().enumerate() {
        assert_eq!(servers(turns).len(), 1, "conversation {number}: {:?}", servers(turns));
    }
    for kind in 0..KINDS {
        let used = servers(keyed.iter().skip(kind).step_by(KINDS).flatten());
        assert!(used.len() > 1, "all conversations of kind {kind} are on {used:?}");
    }

    let in_turn = converse(Recipe::new("balance = \"round_robin\"")).await;
    let (keyed, in_turn) = (hit_rate(&keyed), hit_rate(&in_turn));
    println!("prompt tokens from a cache: {keyed:.1}% by the recipe, {in_turn:.1}% by round robin");
    assert!(keyed > in_turn + 15.0);
}
