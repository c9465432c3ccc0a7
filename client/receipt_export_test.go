package client

// NewReceipt lets tests make receipts for chains that run on no network.
var NewReceipt = newReceipt
