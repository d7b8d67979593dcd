// The cells that explorer.py packed.

async function unpackFlows(text) {
  const data = await unpack(text);
  data.totals = { origins: data.sent, destinations: data.received };
  return data;
}

// The flows of one zone of a side, largest first. `zone` of each is its other end.
function flowsOf(data, side, chosen) {
  const width = data.destinations.length;
  const found = [];
  for (let k = 0, cell = 0; k < data.steps.length; k++) {
    cell += data.steps[k];
    const row = Math.floor(cell / width);
    const column = cell - row * width;
    if ((side === "origins" ? row : column) !== chosen) continue;
    const zone = side === "origins" ? column : row;
    found.push({
      zone,
      id: data[OPPOSITE[side]][zone],
      mean: data.tenths[k] / 10,
      lower: data.lower[k],
      upper: data.upper[k],
      known: data.known[k] === 1,
      truth: data.truth?.[k] < 0 ? null : data.truth?.[k], // null: beyond the true table
    });
  }
  return found.sort((a, b) => b.mean - a.mean);
}

const HAS_INTERVALS = byId("flows").dataset.intervals === "true";
const interval = (flow) => (flow.known ? "known" : `${trips(flow.lower)}–${trips(flow.upper)}`);
