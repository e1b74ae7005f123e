// Names come from the feed, so they reach the page only as text nodes, and never reach the chart library.
"use strict";

const REFRESH_MS = 1000;
const BLUE = "#2563a8";
const RED = "#d1495b";
const byId = (id) => document.getElementById(id);
const figure = (value) => (value === null ? "no value" : String(Number(value.toPrecision(5))));
const moment = (time) => String(time ?? "").replace("T", " ").replace(/\.\d+/, "");
const titleOf = (key) => key || "feed";
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

const badge = (word) => element("span", `badge ${word}`, word);
const quiet = (text) => element("span", "quiet", text);
const link = (key) => Object.assign(element("a", "", titleOf(key)), { href: `#key=${encodeURIComponent(key ?? "")}` });

// Only the items that differ are replaced, so that a click or a selection is not lost.
function fill(id, rows, whenEmpty) {
  const list = byId(id);
  const items = (rows.length ? rows : [[quiet(whenEmpty)]]).map((row) => element("li", "", ...row));
  items.forEach((item, place) => {
    const old = list.children[place];
    if (old?.childNodes.length !== item.childNodes.length) return old ? old.replaceWith(item) : list.append(item);
    [...item.childNodes].forEach((part, i) => part.isEqualNode(old.childNodes[i]) || old.childNodes[i].replaceWith(part));
  });
  while (list.children.length > items.length) list.lastChild.remove();
}

function incidentParts(incident) {
  const until = incident.until ? ` to ${moment(incident.until)}` : "";
  const what = `${incident.kinds.join(", ")} in ${incident.channels.slice(0, 5).join(", ")}`;
  return [badge(incident.until ? "ended" : "open"), element("span", "", what), quiet(`from ${moment(incident.since)}${until}`)];
}

function showOverview(view) {
  const { learnt = 0, bad = 0 } = view.counts;
  byId("totals").textContent = `${counted(view.total, "feed")}, ${counted(learnt, "row")}, ${counted(bad, "bad message")}`;
  fill("incidents", view.incidents.map((each) => [link(each.key), ...incidentParts(each)]), "Nothing needs attention.");
  const values = (feed) => Object.entries(feed.values).slice(0, 4).map(([name, value]) => `${name}: ${figure(value)}`);
  const row = (feed) => [link(feed.key), badge(feed.status), element("span", "", values(feed).join(", ")), quiet(moment(feed.time))];
  fill("feeds", view.feeds.map(row), view.total ? "No feed has that name." : "No row has come yet.");
  byId("more").textContent = view.found > view.feeds.length ? `${view.feeds.length} of ${view.found} are shown. Search for the rest.` : "";
  byId("refused").hidden = !view.problems.length;
  fill("problems", view.problems.map((text) => [text]), "");
}

function traces(view, channel) {
  const at = (time) => (view.dated ? new Date(1000 * time).toISOString().slice(0, -1) : time);
  const [past, ahead] = [view.times.map(at), view.ahead.map(at)];
  const [mean, low, high] = channel.forecast;
  const alarms = channel.alarms.filter((alarm) => alarm.at >= view.times[0]);
  const band = { x: ahead, mode: "lines", line: { width: 0 }, hoverinfo: "y" };
  const sparse = channel.values.filter((value) => value !== null).length < 0.7 * past.length || past.length < 30;
  return [
    { x: past, y: channel.values, name: "observed", mode: sparse ? "lines+markers" : "lines", line: { color: "#1c2430", width: 1 }, marker: { size: 3 } },
    { x: past, y: channel.filled, name: "filled gap", mode: "markers", marker: { color: "#2a9d8f", size: 4 } },
    { ...band, y: low, showlegend: false },
    { ...band, y: high, name: `${100 * view.level}% band`, fill: "tonexty", fillcolor: `${BLUE}30` },
    { x: ahead, y: mean, name: "forecast", mode: "lines", line: { color: BLUE, width: 2 } },
    {
      x: alarms.map((alarm) => at(alarm.at)),
      y: alarms.map((alarm) => alarm.value ?? alarm.expected),
      text: alarms.map((alarm) => alarm.kind),
      name: "alarm",
      mode: "markers+text",
      textposition: "top center",
      cliponaxis: false,
      marker: { color: RED, size: 9 },
    },
  ];
}

function showFeed(view) {
  byId("name").replaceChildren(titleOf(view.key), " ", badge(view.status));
  byId("facts").textContent = counted(view.rows, "row") + (view.time ? `, the latest at ${moment(view.time)}` : "");
  fill("history", view.incidents.map(incidentParts), "None so far.");
  const charts = byId("charts");
  const layout = { margin: { l: 48, r: 12, t: 34, b: 40 }, legend: { orientation: "h", y: 1.18, traceorder: "normal" }, uirevision: view.key };
  view.channels.forEach((channel, place) => {
    const panel = charts.children[place] ?? charts.appendChild(element("section", "", element("h2", ""), element("div", "chart")));
    panel.firstChild.textContent = channel.name;
    window.Plotly?.react(panel.lastChild, traces(view, channel), structuredClone(layout), { responsive: true, displayModeBar: false });
  });
  while (charts.children.length > view.channels.length) charts.lastChild.remove();
}

async function ask(path, query) {
  const answer = await fetch(`${path}?${new URLSearchParams(query)}`);
  if (!answer.ok) throw new Error((await answer.json()).detail);
  return answer.json();
}

let latest = 0;

async function refresh() {
  const turn = ++latest;
  const key = new URLSearchParams(location.hash.slice(1)).get("key");
  let trouble;
  try {
    const overview = await ask("page/overview", { search: byId("search").value });
    const feed = key === null ? null : await ask("page/feed", { key });
    if (turn !== latest) return;
    [byId("overview").hidden, byId("feed").hidden] = [key !== null, key === null];
    showOverview(overview);
    if (feed) showFeed(feed);
    trouble = overview.trouble;
  } catch (error) {
    trouble = error instanceof TypeError ? "The service cannot be reached." : error.message;
  }
  Object.assign(byId("trouble"), { textContent: trouble, hidden: !trouble });
}

async function keepFresh() {
  if (!document.hidden) await refresh();
  setTimeout(keepFresh, REFRESH_MS);
}

addEventListener("hashchange", refresh);
byId("search").addEventListener("input", refresh);
keepFresh();
